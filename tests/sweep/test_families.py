"""A family is any function of a key, and each of its instances is checked."""

from pathlib import Path

import jax
import numpy as np
import pytest

import sejax
from examples import guard
from sejax.sweep.protocol import instance_key_data
from tests.oracle import games, planning
from tests.sweep.own import Methodical
from tests.sweep.support import make_pairs


def numpy_generator(key):
    return np.random.default_rng(int(jax.random.randint(key, (), 0, 2**30)))


def too_rich(key):
    rewards = 3 * jax.random.uniform(key, (1, 1, 2, 1)) * (jax.random.key_data(key)[0] % 2)
    return sejax.Game.from_dense(np.zeros((1, 1, 2, 1, 1)), rewards, return_bounds=(0, 1))


def improper(key):
    transitions = 0.5 + jax.random.uniform(key, (2, 2, 1, 1, 2))
    return sejax.Game.from_dense(transitions, np.zeros((2, 2, 1, 1)))


def keyless(key):
    return sejax.games.matrix(payoffs=np.random.default_rng().random((2, 1)))


def keyless_in_python(key):
    return keyless(numpy_generator(key))


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (too_rich, r"'too_rich': in instance \d, the state .* outside return_bounds \(0, 1\)"),
        (improper, r"'improper': in instance 0, transitions\[0, 0, 0, 0\] sums to \d"),
        (keyless, r"two different games for instance 0.*np\.random\.default_rng"),
        (keyless_in_python, "two different games for instance 0"),
    ],
)
def test_a_wrong_family_is_refused_before_anything_is_written(family, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sejax.run_sweep(games=family, learners="iql", stop_early=True, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_game_that_was_built_under_jit_is_checked_too(tmp_path):
    with pytest.raises(ValueError, match="sums to"):
        sejax.run_sweep(games=jax.jit(improper)(jax.random.key(0)), learners="iql", out=tmp_path)


def test_random_graphs_from_numpy(tmp_path):
    def arrays(key):
        return games.random_game(numpy_generator(key).integers(10**6), "turn_based", 3, 3)

    def family(key):
        return sejax.Game.from_dense(**arrays(key))

    settings = {"instances": 4, "episodes": 300, "out": tmp_path}
    (runs,) = sejax.run_sweep(games=family, learners="strategic_ulcb", **settings)
    values = [planning.solve(arrays(runs.instance_key(instance))) for instance in range(4)]
    assert len(set(values)) > 1
    assert runs.curve("lower")[:, 0, -1] == pytest.approx(values)


def test_instances_may_differ_in_their_actions(tmp_path, capsys, caplog):
    def family(key):
        rows = int(numpy_generator(key).integers(2, 7))
        return sejax.games.matrix(payoffs=np.arange(rows, dtype=float)[:, None])

    settings = {"games": family, "learners": Methodical(), "episodes": 8, "save_policies": True}
    with jax.log_compiles():
        sejax.run_sweep(instances=9, seeds=2, out=tmp_path, **settings)
    compilations = caplog.text.count("XLA compilation of jit(train_batch)")
    results = sejax.run_sweep(instances=12, seeds=2, out=tmp_path, **settings)
    (runs,) = results
    rows = [family(runs.instance_key(instance)).num_edges for instance in range(12)]
    assert compilations == len(set(rows[:9])) > 3
    assert f"have {len(set(rows))} different layouts" in capsys.readouterr().err
    assert runs.solved_episode.T.tolist() == [rows, rows]
    for instance, count in enumerate(rows):
        game = results.instance("family", instance)
        assert runs.policy(instance, 1).at(game, 0, 0)[0].tolist() == [0] * (count - 1) + [1]
    assert f"{np.mean(rows):.0f} [" in sejax.report.format_summary(results)


def test_one_instance_with_chance_is_enough_for_a_caveat():
    def family(key):
        chance = 0.5 * (int(jax.random.key_data(key)[0]) != first)
        outcomes = [(1 - chance, None, 0), (chance, None, 1)]
        return sejax.Game.from_rules(0, lambda state: ([0, 1], []), lambda *_: outcomes)

    first = int(instance_key_data(0, 0)[0])
    _, (pair,) = make_pairs(games=family, learners="strategic_ulcb", instances=2)
    assert not pair.family.first.is_stochastic
    assert "confidence=0.95" in pair.record["caveat"]


def test_saved_instances_keep_the_names_of_their_states(tmp_path):
    def family(key):
        return guard.ring(key, horizon=2)

    settings = {"instances": 2, "episodes": 3, "save_policies": True, "out": tmp_path}
    results = sejax.run_sweep(games=family, learners="iql", **settings)
    game, policy = results.instance("family", 1), next(iter(results)).policy(1)
    assert game.states == family(jax.random.key(0)).states
    assert list(policy.by_name(game, (0, 1))[1]) == ["left", "stay", "right", "rob"]


def test_a_users_error_shows_their_own_traceback(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("buggy.py").write_text(
        "import numpy\n"
        "def reshaped(key): return numpy.zeros(3).reshape(2, 2)\n"
        "def absent(key): return numpy.load('absent.npy')\n"
    )
    for name, line in ("reshaped", 2), ("absent", 3):
        printed = command("sweep", f"--game=buggy.{name}", "--out=out", status=1)
        assert f'buggy.py", line {line}, in {name}' in printed
    with pytest.raises(ValueError, match="cannot reshape") as caught:
        sejax.run_sweep(games="buggy.reshaped", out="out")
    assert caught.traceback[-1].name == "reshaped"


def test_a_family_may_import_its_neighbour_when_it_is_called(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "helper.py").write_text("PAYOFFS = [[1], [4]]")
    (tmp_path / "mine.py").write_text(
        "import sejax\ndef game(key):\n"
        "    import helper\n    return sejax.games.matrix(payoffs=helper.PAYOFFS)"
    )
    assert "Value for the max player: 4" in command("solve", "mine.game")
    command("sweep", "--game=mine.game", "--learner=iql", "--episodes=9", "--out=out")
    assert (sejax.load_results(tmp_path / "out").array("final_nash_conv") == 0).all()
