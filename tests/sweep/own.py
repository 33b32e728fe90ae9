"""Game families and a learner as a user would write them, outside the package."""

import dataclasses
import os
import signal
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import sejax


def gated(key, size: int = 3):
    """A decoy game whose compilation waits at `support.Gate`, once the sweep has begun."""
    folder = Path(os.environ.get("GATE", os.devnull))
    while (folder / "closed").exists() and (folder / "out" / "sweep.json").exists():
        (folder / f"held-{os.getpid()}").touch()
        time.sleep(0.02)
    print("what a family prints must not confuse the sweep")
    return sejax.games.decoy(key, decoys=2, size=size)


def fatal(key, manifest: str):
    """A game that ends any worker that compiles it, once the sweep has begun."""
    if Path(manifest).exists():
        os._exit(9)
    return sejax.games.deep_sea(key, size=2)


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


def steps_seen(game, state):
    """A metric of `Methodical`."""
    return state.steps


def from_file(key, path="payoffs.txt"):
    return sejax.games.matrix(payoffs=np.loadtxt(path, ndmin=2))


def crashing(key):
    os.kill(os.getpid(), signal.SIGSEGV)


def growing(key):
    hoard = []
    while len(hoard) < 300:  # bounded, in case nothing stops it
        hoard.append(b"x" * 10**7)
        time.sleep(0.005)


def stuck(key):
    """Like an importer that never returns: no other thread of the process gets to run."""
    Path(os.environ["GATE"], f"held-{os.getpid()}").touch()
    sum(range(10**11))


def corridor(length: int = 3, discount: float | None = None):
    """The max player walks on or stops, and gets the number of steps walked."""
    return sejax.Game.from_rules(
        0,
        lambda at: (["walk", "stop"] if at < length else ["stop"], []),
        lambda at, move, _: [(1, at + 1, 1)] if move == "walk" else [(1, None, 0)],
        discount=discount,
    )
