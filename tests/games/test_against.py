import jax
import numpy as np
import pytest

import sejax
from sejax import Game, Policy
from sejax.games import against
from tests.formats import by_tables
from tests.oracle import planning
from tests.oracle.games import random_game, random_policy


@pytest.mark.parametrize("fixed", ["min", "max"])
def test_its_value_is_the_best_responses_alone_and_in_a_batch(fixed):
    dense = random_game(0, "mixed", support=2)
    game, tables = Game.from_dense(**dense), [random_policy(dense, seed) for seed in range(2)]
    policies = [Policy.from_dense(game, *pair) for pair in tables]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *policies)
    batch = jax.jit(jax.vmap(lambda policy: against(game, policy, fixed)))(stacked)
    for index, pair in enumerate(tables):
        faced = against(game, policies[index], fixed)
        assert (faced.layout.columns if fixed == "min" else faced.layout.rows).max() == 1
        expected = planning.best_responses(dense, *pair)[fixed == "min"]
        for each in (faced, jax.tree.map(lambda table, i=index: table[i], batch)):
            assert planning.solve(each.to_dense()) == pytest.approx(expected, abs=1e-5)


def test_a_discounted_game_keeps_its_states_and_can_be_learned_and_saved(tmp_path):
    payoffs = {("a", "x"): 3, ("a", "y"): -1, ("b", "x"): -2, ("b", "y"): 1}
    game = Game.from_rules(
        "s", lambda s: (["a", "b"], ["x", "y"]), lambda s, *ab: [(1, s, payoffs[ab])], discount=0.5
    )
    faced = against(game, Policy.from_dense(game, [[0.5, 0.5]], [[0.1, 0.9]]))
    sejax.save_game(tmp_path / "game.npz", faced)
    assert by_tables.value(sejax.load_game(tmp_path / "game.npz")) == pytest.approx(0.7 / 0.5)
    run = sejax.train(sejax.StrategicULCB(bonus=1.0), faced, jax.random.key(0), episodes=300)
    assert run.policy.by_name(faced, "s") == ({"a": 0, "b": 1}, {None: 1})


def test_wrong_arguments():
    game = sejax.games.deep_sea(size=3)
    with pytest.raises(ValueError, match="fixed must be one of max, min"):
        against(game, sejax.uniform_policy(game), "both")
    with pytest.raises(ValueError, match="this game's policies"):
        against(game, sejax.uniform_policy(sejax.games.deep_sea(size=2)))
