"""Against what the authors' code did."""

import jax
import numpy as np
import pytest

import sejax
from sejax.learners import LEARNERS
from tests.learners import support
from tests.oracle import planning

REPLAYS = [
    pytest.param(replay, name, id=f"{replay['name']}-{name}")
    for replay in support.reference("replays")
    for name in replay["runs"]
]
SMALL_GAMES = {
    "decoy:decoys=5,size=6": lambda key: sejax.games.decoy(key, decoys=5, size=6),
    "tree:depth=4,actions=4": lambda key: sejax.games.tree(key, depth=4, actions=4),
}
SMALL_ROWS = [
    pytest.param(row, id=f"{row['game']}-{row['learner']}")
    for row in support.reference("episodes_to_solve")
    if row["source"] == "authors"
]


def dense_game(layers):
    shapes = [np.shape(state["reward"]) for layer in layers for state in layer]
    shape = (len(layers), max(map(len, layers)), *np.max(shapes, axis=0))
    transitions, rewards = np.zeros((*shape, shape[1])), np.zeros(shape)
    legal = np.zeros(shape, bool)
    for h, layer in enumerate(layers):
        for s, state in enumerate(layer):
            for (a, b), reward in np.ndenumerate(state["reward"]):
                rewards[h, s, a, b], legal[h, s, a, b] = reward, True
                if state["next"][a][b] is not None:
                    transitions[h, s, a, b, state["next"][a][b]] = 1
    return {
        "transitions": transitions,
        "rewards": rewards,
        "initial": np.eye(shape[1])[0],
        "max_mask": legal.any(axis=3),
        "min_mask": legal.any(axis=2),
        "return_bounds": (0, 1),
    }


@pytest.mark.parametrize(("replay", "name"), REPLAYS)
def test_each_episode_of_a_replay(replay, name):
    dense, recorded = dense_game(replay["layers"]), replay["runs"][name]
    game = sejax.Game.from_dense(**dense)
    episodes = support.stack(
        support.as_episode(
            [(*step, dense["rewards"][h, *step]) for h, step in enumerate(steps)], game.horizon
        )
        for steps in recorded["episodes"]
    )
    (lower, upper), policies = support.follow(LEARNERS[name](), game, episodes)

    np.testing.assert_allclose(lower, recorded["lower"], atol=1e-5)
    np.testing.assert_allclose(upper, recorded["upper"], atol=1e-5)
    if "nash_conv" in recorded:
        tables = jax.jit(jax.vmap(lambda policy: policy.to_dense(game)))(policies)
        losses = [planning.nash_conv(dense, *pair) for pair in zip(*tables, strict=True)]
        np.testing.assert_allclose(losses, recorded["nash_conv"], atol=1e-5)


@pytest.mark.parametrize("row", SMALL_ROWS)
def test_episodes_to_solve(row):
    keys = support.keys(row["runs"])
    games = jax.jit(jax.vmap(SMALL_GAMES[row["game"]]))(keys)
    learner = LEARNERS[row["learner"]]()
    runs = support.train_each(learner, games, keys, row["episodes"], row["eval_every"])

    ours = support.episodes_to_solve(runs)
    standard_error = np.sqrt((ours.var(ddof=1) + row["std"] ** 2) / row["runs"])
    assert abs(ours.mean() - row["mean"]) <= 4 * standard_error
