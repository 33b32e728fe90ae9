import functools
import tracemalloc

import jax
import numpy as np
import pytest

import sejax
from sejax import Game, games
from sejax._support import checks
from sejax.model.precision import RoundingWarning
from tests.oracle import planning

SMALL = {
    "decoy": {"decoys": 3, "size": 3},
    "deep_sea": {"size": 4},
    "matrix": {"rows": 2, "columns": 3, "repeats": 2},
    "simultaneous_tree": {"depth": 2, "actions": 2},
    "stochastic": {"states": 5, "depth": 3, "actions": 2, "successors": 3},
    "tree": {"depth": 3, "actions": 3},
}
KEYS = np.stack([np.zeros(16), np.arange(16)], axis=-1).astype(np.uint32)


def build(name, **settings):
    """One compiled call is quicker than compiling each operation."""
    return jax.jit(functools.partial(games.FAMILIES[name], **settings))(KEYS[0])


def batch_of(name, **settings):
    return jax.jit(jax.vmap(functools.partial(games.FAMILIES[name], **settings)))(KEYS)


@functools.cache
def instances(name):
    batch = jax.device_get(batch_of(name, **SMALL[name]))
    return [jax.tree.map(lambda table, i=i: table[i], batch) for i in range(len(KEYS))]


def episodes(game):
    """Every way to play a deterministic game: the movers' actions, and the return."""
    dense = game.to_dense()

    def onward(step, state, moves, paid):
        rows, columns = (np.flatnonzero(dense[m][step, state]) for m in ("max_mask", "min_mask"))
        for a in rows:
            for b in columns:
                moved = moves + f"+{a}" * (len(rows) > 1) + f"-{b}" * (len(columns) > 1) + " "
                total = paid + dense["rewards"][step, state, a, b]
                if (row := dense["transitions"][step, state, a, b]).any():
                    yield from onward(step + 1, row.argmax(), moved, total)
                else:
                    yield moved, total

    return dict(onward(0, 0, "", 0))


def sea(size, before=""):
    """The deep sea's episodes from its rule: only moving right every time reaches the reward."""
    return {
        before + "".join(f"+{move} " for move in moves) + " ": float(all(moves))
        for moves in np.ndindex((2,) * (size - 1))
    }


@pytest.mark.parametrize("name", SMALL)
def test_an_instance_is_valid_and_the_same_alone_as_in_a_batch(name):
    alone, *_ = instances(name)
    jax.tree.map(np.testing.assert_array_equal, build(name, **SMALL[name]), alone)
    for game in instances(name):
        Game.from_dense(**game.to_dense())  # checks probabilities, dead ends and bounds
    contents = {game.rewards.tobytes() + game.successors.tobytes() for game in instances(name)}
    assert len(contents) == {"deep_sea": 1, "decoy": 4}.get(name, len(KEYS))


@pytest.mark.parametrize("name", SMALL)
def test_x64_gives_the_same_instance(name):
    with jax.enable_x64(True):
        wide = jax.device_get(build(name, **SMALL[name]))
    narrow = instances(name)[0]
    assert (wide.rewards.dtype, narrow.rewards.dtype) == (np.float64, np.float32)
    np.testing.assert_array_equal(wide.successors, narrow.successors, strict=True)
    np.testing.assert_array_equal(wide.rewards, narrow.rewards)
    np.testing.assert_allclose(wide.probabilities, narrow.probabilities, rtol=1e-6)


def test_the_papers_largest_decoy_game():
    game = jax.eval_shape(games.decoy, KEYS[0])
    assert (game.horizon, game.num_states, game.num_edges) == (22, 10_761, 20_551)
    widths = game.layout.rows * game.layout.columns
    assert (widths[0], widths[1:].max()) == (51, 2)


def test_decoy_follows_its_rules():
    for game in instances("decoy"):
        expected = {}
        for task in range(4):
            if task == game.target:
                expected |= sea(3, f"+{task} ")
            else:
                expected |= sea(3, f"+{task} -0 ") | {f"+{task} -1 ": 0.5}
        assert episodes(game) == expected
        assert game.return_bounds == (0, 1)


@pytest.mark.parametrize(("decoys", "size"), [(0, 1), (0, 3), (1, 1)])
def test_the_smallest_decoy_games(decoys, size):
    game = build("decoy", decoys=decoys, size=size)
    assert planning.solve(game.to_dense()) == 1
    assert len(episodes(game)) == (decoys + 1) * 2 ** (size - 1) + decoys


def test_deep_sea_follows_its_rules():
    game = games.deep_sea(size=4)
    assert episodes(game) == sea(4)
    columns = game.to_dense()["transitions"][2, :3, :, 0].argmax(-1)
    assert columns.tolist() == [[0, 1], [0, 2], [1, 3]]


@pytest.mark.parametrize(
    ("name", "pattern", "shape"),
    [("tree", "+{} -{} +{} ", (3, 3, 3)), ("simultaneous_tree", "+{}-{} +{}-{} ", (2, 2, 2, 2))],
)
def test_trees_pay_a_different_number_at_each_leaf(name, pattern, shape):
    played = episodes(game := instances(name)[0])
    assert list(played) == [pattern.format(*moves) for moves in np.ndindex(shape)]
    assert len(set(played.values())) == len(played) == np.count_nonzero(game.rewards)
    assert game.return_bounds == (0, 1)


@pytest.mark.parametrize(("payoffs", "quartiles"), [("uniform", [0.25, 0.75]), ("binary", [0, 1])])
def test_random_payoffs_have_their_distribution(payoffs, quartiles):
    rewards = np.asarray(build("tree", depth=1, actions=10_000, payoffs=payoffs).rewards)[:10_000]
    assert rewards.mean() == pytest.approx(0.5, abs=0.02)
    assert np.quantile(rewards, [0.25, 0.75]) == pytest.approx(quartiles, abs=0.02)


def test_a_given_matrix_repeats():
    game = games.matrix(payoffs=[[3, -1], [-2, 1]], repeats=3)
    assert planning.solve(game.to_dense()) == pytest.approx(3 * 1 / 7)
    assert game.return_bounds == (-6, 9)
    assert instances("matrix")[0].return_bounds == (0, 2)


def test_payoffs_that_float32_cannot_hold_get_a_warning():
    with pytest.warns(RoundingWarning):
        games.matrix(payoffs=np.array([[0.3, 0.1], [0.2, 0.7]]) + 1e6)


def test_choices_are_read_as_people_type_them():
    typed, clean = (games.tree(KEYS[0], 2, 2, payoffs) for payoffs in (" Binary", "binary"))
    np.testing.assert_array_equal(typed.rewards, clean.rewards)
    assert sejax.StrategicULCB(ties="Persistent").ties == "persistent"


@pytest.mark.parametrize(
    ("name", "settings"),
    [("tree", {"depth": 10}), ("deep_sea", {"size": 9000}), ("soccer", {"rows": 40})],
)
def test_a_memory_budget_refuses_a_game_from_its_sizes(name, settings):
    with checks.memory_limit(100e6), pytest.raises(ValueError, match="budget is 100 MB"):
        games.FAMILIES[name](KEYS[0], **settings)


def test_stochastic_successors_are_distinct_and_evenly_spread():
    rows = np.concatenate(
        [game.to_dense()["transitions"][:2].reshape(-1, 5) for game in instances("stochastic")]
    )
    rows = rows[rows.any(-1)]
    assert len(rows) == len(KEYS) * (1 + 5) * 4
    assert ((rows > 0).sum(-1) == 3).all()
    assert (rows > 0).mean(0) == pytest.approx([3 / 5] * 5, abs=0.08)
    assert rows[rows > 0].var() == pytest.approx(1 / 18, abs=0.008)  # of a flat Dirichlet


def test_turn_based_stochastic_games_alternate():
    family = functools.partial(games.stochastic, **SMALL["stochastic"], moves="Turn-based")
    layout = jax.eval_shape(family, KEYS[0]).layout
    assert layout.rows.tolist() == [2] + [1] * 5 + [2] * 5
    assert layout.columns.tolist() == [1] + [2] * 5 + [1] * 5


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("tree", {"depth": 30, "actions": 9}, "too large for memory"),
        ("tree", {"depth": 10**9, "actions": 2}, "too large for memory"),
        ("simultaneous_tree", {"depth": 8, "actions": 9}, "too large for memory"),
        ("decoy", {"decoys": 10**6, "size": 10**4}, "too large for memory"),
        ("deep_sea", {"size": 10**6}, "too large for memory"),
        ("matrix", {"rows": np.int32(2**16), "columns": np.int32(2**16)}, "too large for memory"),
        ("stochastic", {"states": np.int32(2**30), "depth": np.int32(5)}, "too large for memory"),
        ("tree", {"depth": 8, "payoffs": "binery"}, "Did you mean 'binary'"),
        ("tree", {"depth": 0}, "depth must be a whole number of at least 1"),
        ("decoy", {"size": 2.5}, "size must be a whole number"),
        ("stochastic", {"moves": "turnbase"}, "Did you mean 'turn_based'"),
        ("stochastic", {"states": 2}, "successors=3 exceeds states=2"),
        ("matrix", {"payoffs": [1, 2]}, "must be a matrix"),
        ("matrix", {"payoffs": [[(3, 3), (0, 5)]]}, "Games are zero-sum"),
        ("matrix", {"payoffs": [[1, np.nan]]}, r"payoffs\[0, 1\] is NaN"),
        ("matrix", {"payoffs": [[1e300]]}, "overflow"),
        ("matrix", {"key": np.eye(2)}, "goes in payoffs="),
        ("matrix", {"key": None}, "need one key"),
    ],
)
def test_bad_settings_are_refused_before_allocation(name, settings, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            games.FAMILIES[name](**{"key": KEYS[0]} | settings)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
