"""Bounds that hold with chance: how often they miss, how fast they close, and what they cost."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import compiled, print_table, timed
from tests.learners.test_confidence import GAMES

RUNS, EPISODES = 1_000, 1_000
LONG = [1_000, 10_000, 100_000]


def misses() -> Iterator[Sequence[str]]:
    yield "game", "runs that ever miss", "with the default bonus"
    keys = jax.random.split(jax.random.key(1), RUNS)
    for name, make in GAMES.items():
        game, shares = make(), []
        value = sejax.solve(game).value
        for learner in (sejax.StrategicULCB(confidence=0.95), sejax.StrategicULCB()):

            def holds(
                key: jax.Array, learner: Any = learner, game: Any = game, value: Any = value
            ) -> jax.Array:
                run = sejax.train(
                    learner, game, key, episodes=EPISODES, eval_every=1 if game.horizon else 20
                )
                inside = (run.lower <= value + 1e-6) & (value - 1e-6 <= run.upper)
                return (inside & (run.nash_conv <= run.gap + 1e-6)).all()

            shares.append(1 - jax.jit(jax.vmap(holds))(keys).mean())
        yield name, *(f"{share:.1%}" for share in shares)


def curves(family: Any, instances: int, learners: dict[str, Any]) -> Iterator[Sequence[str]]:
    yield "learner", *(f"gap after {n:,}" for n in LONG), "NashConv at last", "a run"
    keys = jax.random.split(jax.random.key(0), instances)
    games = jax.jit(jax.vmap(family))(keys)
    for name, learner in learners.items():

        def record(game: sejax.Game, key: jax.Array, learner: Any = learner) -> Any:
            run = sejax.train(learner, game, key, episodes=LONG[-1], eval_at=LONG)
            return run.gap, run.nash_conv[-1]

        (gaps, losses), seconds = timed(compiled(jax.vmap(record), games, keys)[0], games, keys)
        error = np.std(losses, ddof=1) / np.sqrt(instances)
        last = f"{losses.mean():.4f} ± {error:.4f}", f"{seconds / instances:.2f} s"
        yield name, *(f"{gap:.3f}" for gap in gaps.mean(axis=0)), *last


def main() -> None:
    print_table(misses())
    key, strategic = jax.random.key(0), sejax.StrategicULCB
    small = sejax.games.stochastic(key)
    theorem = sejax.theory.bonus(small, LONG[-1])
    learners = {
        "`confidence=0.95`": strategic(confidence=0.95),
        "`confidence=0.95,replan=0.1`": strategic(confidence=0.95, replan=0.1),
        "the same, Optimistic ULCB": sejax.OptimisticULCB(confidence=0.95, replan=0.1),
        "Theorem 4.1's bonus": strategic(bonus=theorem),
        "the default": strategic(),
    }
    print_table(curves(sejax.games.stochastic, 8, learners))
    soccer = {"soccer, `confidence=0.95,replan=0.1`": strategic(confidence=0.95, replan=0.1)}
    print_table(curves(lambda _: sejax.games.soccer(), 2, soccer))
    large = functools.partial(sejax.games.stochastic, states=50, depth=8, actions=4, successors=4)
    replanning = {f"`replan={share}`": strategic(replan=share) for share in (0.0, 0.1)}
    print_table(curves(large, 4, replanning))


if __name__ == "__main__":
    main()
