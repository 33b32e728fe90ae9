"""An observed step beside one of self-play, and what the metrics of play cost."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import sejax
from experiments.benchmarks.measure import compiled, print_table, timed
from sejax.learners import LEARNERS

KEY = jax.random.key(0)
GAMES = {
    "tree:depth=5,actions=4": functools.partial(sejax.games.tree, depth=5, actions=4),
    "tree:depth=8,actions=4": functools.partial(sejax.games.tree, depth=8, actions=4),
    "stochastic": sejax.games.stochastic,
    "stochastic:states=20,discount=0.9": functools.partial(
        sejax.games.stochastic, states=20, discount=0.9
    ),
}
STEPS, ROUNDS = 200_000, 5


def step_seconds(learner: sejax.Learner, game: sejax.Game, *variants: dict[str, Any]) -> Any:
    """For each variant of `train`'s arguments, the median time for a sample, measured in turn."""
    kernels = []
    for variant in variants:
        length = game.num_edges if variant.get("data") == "generative" else game.effective_horizon
        episodes = round(STEPS / length)
        run = functools.partial(
            sejax.train, episodes=episodes, eval_every=-(-episodes // 100), **variant
        )
        kernels.append(compiled(run, learner, game, KEY)[0])
    rounds = [[timed(kernel, learner, game, KEY) for kernel in kernels] for _ in range(ROUNDS)]
    return np.median([[time / run.samples[-1] for run, time in row] for row in rounds], axis=0)


def rows() -> Iterator[Sequence[str]]:
    sources, metrics = ["uniform", "generative"], ["exploration_nash_conv", "exploration_regret"]
    yield "game", "learner", "a step of self-play", *(f"`{name}`" for name in sources + metrics)
    variants = [{"data": name} for name in sources] + [{"metrics": {x: x}} for x in metrics]
    for label, family in GAMES.items():
        for name in "strategic_ulcb", "strategic_nash_q":
            plain, *others = step_seconds(LEARNERS[name](), family(KEY), {}, *variants)
            ratios = (f"{other / plain:,.2f}" for other in others)
            yield f"`{label}`", f"`{name}`", f"{plain * 1e9:,.0f} ns", *ratios


if __name__ == "__main__":
    print_table(rows())
