import dataclasses
import enum
import os
import pickle
import tracemalloc
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sejax
from sejax._support import checks
from sejax.model.names import Names
from tests.formats import by_tables
from tests.formats.support import assert_same
from tests.oracle.games import random_game

# Never write these again: every later release must open these very bytes.
VERSION_1 = Path(__file__).with_name("version_1.npz")
VERSION_2 = Path(__file__).with_name("version_2.npz")
VERSION_3 = Path(__file__).with_name("version_3.npz")


class Cell(NamedTuple):
    row: int
    column: int


class Side(enum.Enum):
    LEFT = 0


ODD_STATE = Cell(0, 1), frozenset({2.5}), Fraction(1, 3), b"\xff", None, True, "♛"


def with_own_states():
    """Max stops for 1, or goes on for 1/2 to a state that leads back."""
    return sejax.Game.from_rules(
        ODD_STATE,
        lambda state: (["stop", ("on", 1)] if state == ODD_STATE else [], []),
        lambda state, action, _: {
            "stop": [(1, None, 1)],
            ("on", 1): [(0.5, Side.LEFT, 0), (0.5, Side.LEFT, 1)],
            None: [(1, ODD_STATE, 2)],
        }[action],
        discount=0.5,
    )


def arguments():
    """Max plays safe (0), or tosses a coin (2) between two states in which min moves."""
    transitions = np.zeros((2, 2, 3, 2, 2))
    transitions[0, 0, 2, 0] = 0.25, 0.75
    rewards = np.zeros((2, 2, 3, 2))
    rewards[0, 0, 0, 0], rewards[1, :, 0] = 0.5, [[4, 2], [1, 3]]
    max_mask, min_mask = np.zeros((2, 2, 3), bool), np.ones((2, 2, 2), bool)
    max_mask[..., 0] = max_mask[0, 0, 2] = True
    min_mask[0, :, 1] = False
    return {
        "transitions": transitions,
        "rewards": rewards,
        "initial": 0,
        "max_mask": max_mask,
        "min_mask": min_mask,
        "return_bounds": (0, 4),
    }


@pytest.fixture
def path(tmp_path):
    return tmp_path / "game.npz"


def test_version_1_still_opens():
    game = sejax.load_game(VERSION_1)
    assert_same(
        dataclasses.replace(game, names=None, target=None), sejax.Game.from_dense(**arguments())
    )
    assert by_tables.value(game) == 0.25 * 2 + 0.75 * 1
    assert (game.target, game.state_name(1, 1)) == (1, "Zahl ♛")
    assert game.action_names(0, 0) == ({0: "safe", 2: "toss"}, {0: "wait"})


def test_version_2_still_opens():
    game, built = sejax.load_game(VERSION_2), with_own_states()
    assert_same(dataclasses.replace(game, names=None), dataclasses.replace(built, names=None))
    assert game.states == (ODD_STATE, "Side.LEFT") and game.states[0][0].column == 1
    assert game.node_of(Side.LEFT) == 1
    assert pickle.loads(pickle.dumps(game)).names == game.names
    assert by_tables.value(game) == pytest.approx((0.5 + 0.5 * 2) / (1 - 0.25))
    policy = sejax.Policy.from_dense(game, [[0, 1], [1, 0]], [[1], [1]])
    assert policy.by_name(game, ODD_STATE) == ({"stop": 0, ("on", 1): 1}, {None: 1})


def test_version_3_still_opens():
    game = sejax.load_game(VERSION_3)  # Pig to 3, from OpenSpiel
    assert (game.discount, game.effective_horizon, game.num_states) == (1, 20, 56)
    assert by_tables.value(game) == pytest.approx(29 / 43)
    features = sejax.features(game)
    assert features.shape == (56, 14) and (features.sum(axis=1) == 4).all()


@pytest.mark.parametrize(("fixture", "version"), [(VERSION_1, 1), (VERSION_2, 2), (VERSION_3, 3)])
def test_a_game_is_written_in_the_earliest_version_that_holds_it(fixture, version, path):
    sejax.save_game(path, sejax.load_game(fixture))
    with np.load(path) as file:
        assert file["sejax_game_version"] == version


@pytest.mark.parametrize(
    "make",
    [
        lambda: sejax.games.deep_sea(size=3),
        lambda: sejax.Game.from_dense(**random_game(0, support=3)),
        lambda: sejax.load_game(VERSION_1),
        lambda: sejax.load_game(VERSION_2),
        lambda: sejax.games.soccer(rows=2, columns=2),
    ],
)
@pytest.mark.parametrize("x64", [False, True])
def test_round_trip_is_exact(make, x64, path):
    with jax.enable_x64(x64):
        game = make()
        sejax.save_game(path, game)
        assert_same(sejax.load_game(path), game)


def test_a_bound_that_was_rounded_inward_is_widened_once(path):
    game = sejax.games.matrix(payoffs=[[0.3, 0.1], [0.2, 0.7]], repeats=3)
    inward = np.float32(2.1)  # as the first release stored it
    assert float(inward) < 3 * float(np.float32(0.7))
    sejax.save_game(path, dataclasses.replace(game, return_bounds=(game.return_bounds[0], inward)))
    assert sejax.load_game(path).return_bounds[1] == np.nextafter(inward, np.float32(3))
    assert_same(sejax.load_game(path), game)
    sejax.save_game(path, game)
    assert_same(sejax.load_game(path), game)


NAMES = st.recursive(
    st.integers() | st.floats(allow_nan=False) | st.text() | st.binary() | st.fractions(),
    lambda inner: (
        st.tuples(inner, st.none()) | st.frozensets(inner) | st.builds(Cell, inner, inner)
    ),
    max_leaves=4,
)


@settings(max_examples=40)
@given(st.lists(NAMES, min_size=1, max_size=3, unique=True), st.sampled_from([None, 2]))
def test_any_states_and_actions_of_built_in_types_come_back(tmp_path_factory, names, horizon):
    game = sejax.Game.from_rules(
        names[0], lambda s: (names, []), lambda s, a, b: [(1, a, s == a)], horizon, 0.5
    )
    sejax.save_game(path := tmp_path_factory.getbasetemp() / "named.npz", game)
    loaded = sejax.load_game(path)
    assert (loaded.states, loaded.actions_at(0)) == (game.states, game.actions_at(0))
    assert_same(*(dataclasses.replace(each, names=None) for each in (loaded, game)))


def test_any_names_and_any_file_name_survive(tmp_path):
    game = sejax.load_game(VERSION_1)
    odd = ("", "a\0", '\n"\\', "\udcff")
    game = dataclasses.replace(game, names=dataclasses.replace(game.names, states=odd))
    sejax.save_game(str(tmp_path / "no suffix"), game)
    assert os.listdir(tmp_path) == ["no suffix"]
    assert sejax.load_game(tmp_path / "no suffix").names.states == odd


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("dtype", [float, np.float16, ">f8", np.longdouble])
def test_a_users_own_file(save, dtype, path):
    given = arguments()
    stored = {key: np.asfortranarray(given[key], dtype) for key in ("transitions", "rewards")}
    save(path, **given | stored | {"max_mask": given["max_mask"].astype(int)})
    assert_same(sejax.load_game(path), sejax.Game.from_dense(**given))


def test_to_dense_can_be_saved_with_numpy(path):
    game = sejax.Game.from_dense(**arguments())
    np.savez(path, **game.to_dense())
    assert_same(sejax.load_game(path), game)
    np.savez(path, **with_own_states().to_dense())
    assert by_tables.value(sejax.load_game(path)) == pytest.approx(2)


@pytest.mark.parametrize("shape", [(1, 1, 2000, 2000, 1), (1, 2000, 2000, 1)])
def test_a_small_file_of_huge_arrays_is_refused_from_its_headers(shape, path):
    np.savez_compressed(path, transitions=np.zeros(shape, bool), rewards=np.zeros(shape, bool))
    tracemalloc.start()
    try:
        with checks.memory_limit(50e6), pytest.raises(ValueError, match="budget is 50 MB"):
            sejax.load_game(path)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reward": 0, "rewards": ...}, "unknown array, 'reward'. Did you mean 'rewards'"),
        ({"arr_0": 0}, "Use the names transitions, rewards, initial"),
        ({"rewards": ...}, "lacks rewards"),
        ({"max_mask": None}, "max_mask is a pickled.*leave out any argument that is None"),
        ({"initial": "start"}, "initial must hold real numbers"),
        ({"rewards": np.zeros(3)}, "rewards must have shape"),
    ],
)
def test_a_users_mistakes(change, message, path):
    np.savez(
        path, **{key: value for key, value in (arguments() | change).items() if value is not ...}
    )
    with pytest.raises(ValueError, match=f"cannot load .*game.npz: .*{message}"):
        sejax.load_game(path)


@pytest.mark.parametrize(
    ("key", "index", "value", "message"),
    [
        ("sejax_game_version", None, 4, "version 4.*Upgrade"),
        ("sejax_game_version", None, "1", "must be a whole number"),
        ("initial", None, ..., "lacks initial"),
        ("targets", None, 0, "unknown array"),
        ("layer_sizes", 0, 3, "max_counts must have shape"),
        ("layer_sizes", None, np.zeros(0, int), "layer_sizes must have shape"),
        ("max_counts", 1, 0, r"max_counts\[1\] is 0"),
        ("max_actions", 1, 3, r"max_actions\[1\] is 3"),
        ("max_actions", 1, 0, "increasing order"),
        ("successors", (0, 0), 5, r"successors\[0, 0\] is 5"),
        ("successors", (3, 0), 2, r"successors\[3, 0\] is 2: give a state of the next step"),
        ("successors", None, np.zeros((7, 2)), "whole numbers"),
        ("probabilities", (1, 0), 0.5, r"probabilities\[1\] sums to 1.25"),
        ("probabilities", (1, 0), np.nan, r"probabilities\[1, 0\] is NaN"),
        ("rewards", (1, 0), np.nan, r"rewards\[1, 0\] is NaN"),
        ("rewards", (1, 0), 1, r"state \[0\] can return 5"),
        ("return_bounds", 0, 1, r"state \[0\] can return 0.5"),
        ("initial", 1, 1, "initial sums to 2"),
        ("discount", None, 0.5, "discount is 0.5.*one layer"),
        ("target", None, -1, "target is -1"),
        ("names", 0, 0, "names must be JSON"),
    ],
)
def test_inconsistent_files(key, index, value, message, path):
    with np.load(VERSION_1) as file:
        arrays = dict(file)
    if index is None:
        arrays[key] = value
    else:
        arrays[key][index] = value
    np.savez(path, **{key: array for key, array in arrays.items() if array is not ...})
    with pytest.raises(ValueError, match=message):
        sejax.load_game(path)


def test_a_file_cut_anywhere_is_refused(path):
    content = VERSION_1.read_bytes()
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"cut short|not an \.npz"):
            sejax.load_game(path)


def test_a_wrong_byte_anywhere_is_refused_or_harmless(path):
    content, game, refused = VERSION_1.read_bytes(), sejax.load_game(VERSION_1), 0
    for place in range(0, len(content), 3):
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            loaded = sejax.load_game(path)
        except ValueError:
            refused += 1
        else:
            assert_same(loaded, game)
    assert refused > len(content) / 6


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path, path):
    trap = _Trap(tmp_path / "sprung")
    np.savez(path, **arguments() | {"rewards": np.array([trap])})
    with pytest.raises(ValueError, match="rewards is a pickled"):
        sejax.load_game(path)
    path.write_bytes(pickle.dumps(trap))
    with pytest.raises(ValueError, match=r"not an \.npz"):
        sejax.load_game(path)
    assert not trap.path.exists()


def test_a_failed_save_loses_nothing(tmp_path, path, monkeypatch):
    game = sejax.load_game(VERSION_1)
    path.write_bytes(b"old")

    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*game\.npz"):
        sejax.save_game(path, game)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["game.npz"], b"old")


def test_what_could_not_be_loaded_is_not_saved(path):
    game = sejax.load_game(VERSION_1)
    with pytest.raises(ValueError, match="not a batch"):
        sejax.save_game(path, jax.tree.map(lambda table: np.stack([table] * 2), game))
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(lambda game: sejax.save_game(path, game), game)
    with pytest.raises(ValueError, match=r"save_game\(path, game\)"):
        sejax.save_game(game, path)
    with pytest.raises(ValueError, match="4 states, not 0"):
        sejax.save_game(path, dataclasses.replace(game, names=Names("", (), (), ())))
    assert not path.exists()


def test_missing_places_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.npz"):
        sejax.load_game(tmp_path / "absent.npz")
    with pytest.raises(FileNotFoundError, match=r"game\.npz"):
        sejax.save_game(tmp_path / "absent/game.npz", sejax.load_game(VERSION_1))
