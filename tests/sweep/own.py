"""Game families and a learner as a user would write them, outside the package."""

import dataclasses
import hashlib
import os
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import sejax


def gated(key, size: int = 3):
    """A decoy game that cannot be traced, and waits at `support.Gate` once the sweep has begun."""
    np.asarray(jax.random.key_data(key))
    folder = Path(os.environ.get("GATE", os.devnull))
    while (folder / "closed").exists() and (folder / "out" / "sweep.json").exists():
        (folder / f"held-{os.getpid()}").touch()
        time.sleep(0.02)
    return sejax.games.decoy(key, decoys=2, size=size)


def demanding(key, size: int):
    return sejax.games.deep_sea(key, size=size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Memory:
    rewards: jax.Array
    steps: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Methodical(sejax.Learner):
    """Tries the max player's actions in turn and recommends the best. Fails after `patience`."""

    patience: float = 100.0
    order: str = dataclasses.field(default="up", metadata={"static": True})

    def init(self, game: sejax.Game, key: jax.Array | None = None) -> Memory:
        return Memory(game.edge_table(-1), jnp.int32(0))

    def explore(self, game, state, stage, noise):
        row = (state.steps if self.order == "up" else -1 - state.steps) % stage.rows
        return jnp.where(state.steps < self.patience, stage.edge(row, 0), -1)

    def observe(self, game, state, step):
        return Memory(state.rewards.at[step.edge].set(step.reward), state.steps + 1)

    def strategies(self, game, state, stage):
        seen = stage.read(state.rewards)[:, 0]
        return jax.nn.one_hot(seen.argmax(), len(seen)), stage.min_mask


class SlowToDelete:
    """Draws out Python's finalisation, so that a running thread is sure to wake during it."""

    def __del__(self, sleep=time.sleep):
        sleep(1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Endless(Methodical):
    def announce(self):
        if not hasattr(sys, "slow_to_delete"):
            sys.slow_to_delete = SlowToDelete()
        jax.debug.callback(lambda: print("running", flush=True))

    def plan(self, game, state):
        self.announce()
        rewards = jax.lax.while_loop(lambda x: x[0] < 2, jnp.sin, state.rewards)
        return Memory(rewards, state.steps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Restless(Endless):
    """Keeps coming back to Python, as a thread with many short calls does."""

    def plan(self, game, state):
        def step(rewards):
            jax.debug.callback(lambda: time.sleep(0.01))
            return jnp.sin(rewards)

        self.announce()
        return Memory(jax.lax.while_loop(lambda x: x[0] < 2, step, state.rewards), state.steps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Late(Methodical):
    """Finishes once the folder `GATE` has a file called `open`."""

    def plan(self, game, state):
        def wait():
            while not Path(os.environ["GATE"], "open").exists():
                time.sleep(0.02)

        jax.debug.callback(wait)
        return state


def stuck():
    """A game that takes many minutes of one native call, in which Python handles no signal."""
    threading.Timer(0.5, print, ["running"], {"flush": True}).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)


def steps_seen(game, state):
    """A metric of `Methodical`."""
    return state.steps


def from_file(key, path="payoffs.txt"):
    return sejax.games.matrix(payoffs=np.loadtxt(path, ndmin=2))


def corridor(length: int = 3, discount: float | None = None):
    """The max player walks on or stops, and gets the number of steps walked."""
    return sejax.Game.from_rules(
        0,
        lambda at: (["walk", "stop"] if at < length else ["stop"], []),
        lambda at, move, _: [(1, at + 1, 1)] if move == "walk" else [(1, None, 0)],
        discount=discount,
    )
