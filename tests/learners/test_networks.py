"""Features, and Nash-DQN."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

import sejax
from sejax import NashDQN
from tests.learners import support
from tests.oracle import games

KEY = jax.random.key(0)
SMALL = {"width": 16, "batch_size": 32}


def test_features_by_default_and_from_a_function():
    game = sejax.games.deep_sea(size=3)
    np.testing.assert_array_equal(sejax.features(game), np.eye(6))
    doubled = sejax.features(game, lambda column: [[column], [2 * column]])
    assert doubled.tolist() == [[0, 0], [0, 0], [1, 2], [0, 0], [1, 2], [2, 4]]
    with pytest.raises(ValueError, match="0 features for 0, but 1 for 1"):
        sejax.features(game, lambda column: [1] * column)
    with pytest.raises(ValueError, match=r"function\(2\) gives a feature that is not finite"):
        sejax.features(game, lambda column: [np.nan if column == 2 else 0])


def test_soccers_features_are_its_state():
    game = sejax.games.soccer()
    row = sejax.features(game)[game.node_of(((1, 3), (2, 1), "min"))]
    assert np.flatnonzero(row).tolist() == [8, 20 + 11, 41]


def test_a_decoys_features_do_not_tell_the_target():
    games = jax.vmap(lambda key: sejax.games.decoy(key, decoys=3, size=3))(support.keys(8))
    assert len(set(games.target.tolist())) > 1
    for place, table in enumerate(np.asarray(jax.vmap(sejax.features)(games))):
        game = support.row(games, place)
        assert len(np.unique(table, axis=0)) == game.num_states
        for move in range(4):
            node = game.successors[move, 0]
            node = node if move == game.target else game.successors[game.stage(node).first_edge, 0]
            # Each sea starts with the same features, but for the move that led there.
            assert np.flatnonzero(table[node]).tolist() == [move, 4, 8]


@pytest.mark.parametrize(
    ("spec", "settings"), [("tic_tac_toe", {}), ("pig(winscore=4)", {"discount": 1})]
)
@pytest.mark.slow
def test_openspiels_features_are_its_observations(spec, settings, tmp_path):
    pyspiel = pytest.importorskip("pyspiel")
    game, state = (
        sejax.games.from_openspiel(spec, **settings),
        pyspiel.load_game(spec).new_initial_state(),
    )
    while state.current_player() != 1:
        state.apply_action(state.legal_actions()[0])
    table = np.asarray(sejax.features(game))
    assert [*state.observation_tensor(0), 0, 1] in table.tolist() and table[:, -2:].sum(1).all()
    if settings:  # as in a sweep, which traces the game and leaves its names out
        traced = jax.jit(sejax.features)(dataclasses.replace(game, names=None))
        np.testing.assert_array_equal(traced, table)
    sejax.save_game(tmp_path / "game.npz", game)
    np.testing.assert_array_equal(sejax.features(sejax.load_game(tmp_path / "game.npz")), table)


@pytest.mark.parametrize("family", ["soccer", "decoy"])
def test_game_files_keep_features(family, tmp_path):
    sejax.save_game(tmp_path / "game.npz", game := sejax.games.FAMILIES[family](KEY))
    loaded = sejax.load_game(tmp_path / "game.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(game)
    np.testing.assert_array_equal(sejax.features(loaded), sejax.features(game))


@pytest.mark.parametrize(
    "exploration",
    ["strategic", *(pytest.param(x, marks=pytest.mark.slow) for x in ("optimistic", "epsilon"))],
)
def test_every_rule_learns_a_small_game_with_loops(exploration):
    game = sejax.Game.from_stationary(**games.with_loops(2, 0.8))
    learner = NashDQN(exploration=exploration, **SMALL)
    run = sejax.train(learner, game, KEY, episodes=4_000, eval_every=4_000)
    assert run.nash_conv[-1] < 0.1 * sejax.nash_conv(game, sejax.uniform_policy(game))
    assert "certify nothing" in learner.caveat(game, 4_000)


@pytest.mark.parametrize("exploration", ["strategic", "optimistic", "epsilon"])
def test_an_update_backs_up_each_bound_as_numpy_does(exploration):
    # Min moves after max, so the two rules give the next state different upper values.
    game = sejax.games.tree(KEY, depth=2, actions=3)
    learner = NashDQN(exploration=exploration, depth=0, optimism=0.1, optimizer=optax.sgd(0.5))
    state = learner.init(game, KEY)
    node, row, reward, successor = 0, 1, 0.25, 2
    step = state.replay._make(np.array([entry]) for entry in (node, row, 0, reward, successor))
    network = jax.jit(learner.plan)(game, state._replace(replay=step, steps=1)).network

    low, high = map(float, game.return_bounds)
    radius = (high - low) / 2

    def members(network):  # [member, node, bound, row, column], as the features are one-hot
        ((weights, biases),) = network
        return low + radius * (1 + np.array(weights + biases).reshape(4, -1, 2, 3, 3))

    following = members(state.network)[:, successor, :, 0]
    bonus = 0.1 * np.sqrt(following.var(axis=0).mean(axis=0))
    lower, upper = following.mean(axis=0) + np.array([-bonus, bonus])
    assert lower.argmin() != upper.argmin()
    values = {
        "strategic": [lower.min(), upper.min()],
        "optimistic": [lower.min(), upper[lower.argmin()]],
        "epsilon": [following.mean(axis=(0, 1)).min()] * 2,
    }
    targets = reward + np.clip(values[exploration], low, high)
    # At this rate the weight and the bias each make up the whole error.
    before, after = (members(each)[:, node, :, row, 0] for each in (state.network, network))
    np.testing.assert_allclose((before + after) / 2, np.tile(targets, (4, 1)), atol=1e-5)


@pytest.mark.slow
def test_bounds_solve_a_deep_sea_that_epsilon_greedy_play_does_not():
    def solved(learner, seed):
        # With random swaps of left and right, no preference for one action solves the sea.
        game = sejax.games.deep_sea(size=12)
        successors = np.array(game.successors)
        for pair in successors[: 11 * 12].reshape(-1, 2):
            np.random.default_rng([seed, *pair]).shuffle(pair)
        game = dataclasses.replace(game, successors=successors)
        return sejax.train(learner, game, jax.random.key(seed), episodes=1_500).nash_conv[-1] == 0

    assert sum(solved(NashDQN(), seed) for seed in range(8)) > 4
    assert sum(solved(NashDQN(exploration="epsilon"), seed) for seed in range(8)) <= 4


@pytest.mark.slow
def test_the_network_sees_only_features_and_takes_any_optimizer():
    game = sejax.games.simultaneous_tree(KEY, depth=2, actions=2)
    alike = np.ones((game.num_states, 1))
    frozen = NashDQN(features=alike, optimizer=optax.set_to_zero(), **SMALL)
    run = sejax.train(frozen, game, KEY, episodes=20)
    jax.tree.map(np.testing.assert_array_equal, run.state.network, frozen.init(game, KEY).network)
    rows = np.asarray(run.policy.to_dense(game)[0])
    np.testing.assert_allclose(rows[1], np.tile(rows[0, 0], (4, 1)), atol=1e-5)


def test_bad_settings():
    with pytest.raises(ValueError, match=r"\(6, F\), not \(5, 2\)"):
        sejax.train(
            NashDQN(features=np.ones((5, 2))), sejax.games.deep_sea(size=3), KEY, episodes=1
        )
    with pytest.raises(ValueError, match="width must be a whole number"):
        NashDQN(width=0.5)


@pytest.mark.parametrize("name", ["polyak_sgd", pytest.param("lbfgs", marks=pytest.mark.slow)])
def test_optimizers_that_need_the_loss_learn(name):
    game = sejax.games.matrix(payoffs=[[3, -1], [-2, 1]])
    learner = NashDQN(optimizer=getattr(optax, name)(), exploration="epsilon", epsilon=1, **SMALL)
    run = sejax.train(learner, game, KEY, episodes=300)
    assert run.nash_conv[-1] < 0.1 * sejax.nash_conv(game, sejax.uniform_policy(game))
