"""When a run counts as solved or certified, and by which threshold."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sejax
from sejax.sweep.caveats import caveats
from sejax.sweep.protocol import judge
from sejax.sweep.spec import make_spec
from tests import chance
from tests.sweep import textbook
from tests.sweep.support import QUICK, make_pairs

CHANCE = "stochastic:states=2,depth=2,actions=2,successors=2,moves=Turn-Based"
ONE = {"instances": 1, "workers": 1, "quiet": True}


def judged(losses, gaps, is_proof=True):
    """One run's verdicts at a threshold of 1."""
    times = np.arange(1, len(losses) + 1)
    curves = {"nash_conv": np.array([losses], float), "gap": np.array([gaps], float)}
    return judge(curves | {"episodes": times, "samples": 3 * times}, np.ones(1), is_proof)[0]


@pytest.mark.parametrize(
    ("losses", "expected"),
    [
        ([5, 0, 5, 1, 0], (2, 4, 12, 2)),
        ([1, 1, 5], (1, -1, -1, -1)),
        ([5, 0, np.nan], (2, -1, -1, 2)),
    ],
)
def test_solved_is_a_first_hit_and_stayed_solved_the_last(losses, expected):
    run = judged(losses, np.multiply(losses, 2))
    names = ["solved_episode", "stayed_solved_episode", "stayed_solved_samples"]
    assert tuple(run[[*names, "certified_episode"]]) == expected


@QUICK
@given(st.lists(st.tuples(*[st.sampled_from([0, 1, 2])] * 2), min_size=1), st.booleans())
def test_only_a_proof_that_never_misled_certifies(evaluations, is_proof):
    run = judged(*zip(*evaluations, strict=True), is_proof)
    closed = [(time, loss) for time, (loss, gap) in enumerate(evaluations, 1) if gap <= 1]
    if is_proof and closed and all(loss <= 1 for _, loss in closed):
        assert 1 <= run["solved_episode"] <= run["certified_episode"] == closed[0][0]
    else:
        assert run["certified_episode"] == -1


def test_the_guides_rmax_is_never_certified_on_a_lock_that_it_gets_wrong(tmp_path):
    sweep = {"games": chance.lock, "learners": textbook.guides_rmax(), "quiet": True}
    results = sejax.run_sweep(**sweep, instances=100, episodes=200, eval_every=1, out=tmp_path)
    (runs,) = results
    wrong = runs.final_nash_conv > 0.01
    assert 20 < wrong.sum() < 80 and (runs.final("gap") < 1e-6).all()
    np.testing.assert_array_equal(runs.closed_wrongly(), wrong)
    assert runs.caveat and np.isnan(runs.certified_episode).all()
    runs.caveat = None  # as for a learner that claims too much
    (claiming,) = results.with_tolerance(absolute=1e-6)
    np.testing.assert_array_equal(np.isnan(claiming.certified_episode), wrong)
    table = sejax.report.format_summary(results, columns="solved,closed_wrongly")
    assert re.search(rf"RMax +{100 - wrong.sum()}/100 +{wrong.sum()}/100", table)


def test_a_caveat_keeps_a_sweep_from_certifying_and_from_stopping(command, tmp_path):
    flags = "--game", CHANCE, "--learner=strategic_ulcb:bonus=0", "--episodes=40", "--workers=1"
    for stop, words in ("--stop-early", " or stopped early"), ("--no-stop-early", ""):
        said = f"No run of strategic_ulcb:bonus=0 on {CHANCE} is certified{words}: "
        for arguments in ("sweep", *flags, stop, "--out"), ("report",):
            printed = command(*arguments, tmp_path / stop)
            assert printed.count(said) == 1 and "no proof" in printed
        results = sejax.load_results(tmp_path / stop)
        assert len(results.warnings) == bool(words)
        for (runs,) in results, results.with_tolerance(0.5):
            assert (runs.curve("gap")[..., 20] == 0).all()
            assert np.isnan(runs.certified_episode).all() and (runs.final_episode == 40).all()


def test_a_tolerance_on_the_cliff_is_not_loosened_by_the_fall(tmp_path):
    sweep = {"games": textbook.cliff, "learners": "strategic_ulcb:bonus=30", "episodes": 50}
    results = sejax.run_sweep(**sweep, tolerance=0.01, out=tmp_path, **ONE)
    (runs,) = results
    assert runs.final_nash_conv > 30  # it never reaches the goal
    assert runs.tolerance == 0.01 and np.isnan(runs.solved_episode)
    assert "NashConv at most 0.01\n" in sejax.report.format_summary(results)
    relative = results.with_tolerance(0.01)
    assert np.isfinite(relative.array("solved_episode"))
    assert "at most 44.9 (0.01 of the spread)" in sejax.report.format_summary(relative)


@pytest.mark.parametrize(
    "variant", [{}, {"success": 0.9}, pytest.param({"discount": 0.9}, marks=pytest.mark.slow)]
)
def test_a_forbidden_move_does_not_loosen_the_default_tolerance(tmp_path, variant):
    sweep = {"games": textbook.guarded_lock(**variant), "episodes": 300, "eval_every": 1}
    (runs,) = sejax.run_sweep(**sweep, learners="strategic_ulcb:bonus=0", out=tmp_path, **ONE)
    losses = runs.curve("nash_conv")[0, 0]
    assert runs.tolerance == 1e-6 and runs.spread > 1e8
    assert ((losses > 0.1) & (losses <= 1)).any()
    hits = [*runs.episodes[losses <= 1e-6], np.nan]
    np.testing.assert_array_equal(runs.solved_episode, hits[0])
    assert variant or runs.solved_episode <= runs.certified_episode


def test_the_default_threshold_is_as_low_as_rounding_allows(tmp_path, subtests):
    cases = {
        "that share of the spread": ([[3e-4, -1e-4], [-2e-4, 1e-4]], 4.9e-10, 5.1e-10),
        "ordinary payoffs": ([[3, -1], [-2, 1]], 1e-6, 1e-6),
        "no float32 strategies come nearer": ([[3e6, -1e6], [-2e6, 1e6]], 0.01, 1),
        "nobody mixes": ([[3e6, 2e6], [-2e6, 1e6]], 1e-6, 1e-6),
        "a penalty played once in 1e18": ([[1, -1e9], [0, 1]], 1e-6, 1e-6),
    }
    games = {label: sejax.games.matrix(payoffs=case[0]) for label, case in cases.items()}
    sweep = {"games": games, "learners": "strategic_ulcb", "episodes": 200, "stop_early": True}
    results = sejax.run_sweep(**sweep, out=tmp_path, **ONE)
    for runs, (payoffs, least, most) in zip(results, cases.values(), strict=True):
        with subtests.test(runs.game):
            game = games[runs.game]
            assert least <= runs.tolerance <= most
            assert sejax.nash_conv(game, sejax.solve(game).policy) <= runs.tolerance
            assert runs.certified_episode == runs.final_episode or np.min(payoffs) == -1e9
            table = sejax.report.format_summary(results.select(games=runs.game))
            assert ("as rounding allows" in table) == (least > 1e-6)


def test_ties_that_float32_sums_cannot_break_count_as_solved(tmp_path):
    """In float32, 100.1 + 200.2 and 300.3 are equal sums of unequal numbers."""
    moves = {(0, "twice"): (1, 100.1), (0, "once"): (None, 300.3), (0, "never"): (None, 0)}
    moves[1, "twice"] = None, 200.2
    game = sejax.Game.from_rules(
        0,
        lambda state: ([move for at, move in moves if at == state], []),
        lambda state, move, _: [(1, *moves[state, move])],
    )
    (runs,) = sejax.run_sweep(
        games=game, learners="strategic_ulcb", episodes=9, out=tmp_path, **ONE
    )
    assert 1e-6 < runs.final_nash_conv <= runs.tolerance < 1e-4
    assert runs.certified_episode <= 3


def test_each_tolerance_has_its_own_folder_and_a_flag_overrides_the_files(tmp_path):
    kinds = [{}, {"tolerance": 1e-6}, {"relative_tolerance": 1e-6}]
    kinds += [{"tolerance": 0.01}, {"relative_tolerance": 0.01}]
    for games in {}, {"games": "tree"}:
        assert len({make_spec(**games, **kind).out for kind in kinds}) == len(kinds)
    (file := tmp_path / "sweep.toml").write_text('games = "tree"\nrelative-tolerance = 0.5')
    protocols = make_spec(file).protocol, make_spec(file, tolerance=30).protocol
    assert [x.asked(np.array([8.0])).item() for x in protocols] == [4, 30]
    for wrong, words in [
        ({"tolerance": 1, "relative_tolerance": 0.1}, "Give one tolerance"),
        ({"tolerance": -1}, "in the game's units, at least 0"),
        ({"relative_tolerance": 5}, "from 0 up to 1"),
    ]:
        with pytest.raises(ValueError, match=words):
            make_spec(games="tree", **wrong)


def test_a_folder_does_not_mix_the_two_kinds_of_tolerance(command, tmp_path):
    sweep = "sweep", "--game=deep_sea:size=2", "--learner=iql", "--episodes=9", "--out", tmp_path
    command(*sweep, "--tolerance=0.1")
    assert "tolerance_of = 'absolute'" in command(*sweep, "--relative-tolerance=0.1", status=2)


def test_adding_a_constant_changes_no_verdict(tmp_path):
    payoffs = np.array([[0.25, 0.125], [0.1875, 0.75]])  # float32 holds these beside a million
    games = [f"matrix:payoffs={(payoffs + shift).tolist()},repeats=[1,20]" for shift in (0, 1e6)]
    settings = {"episodes": 400, "eval_every": 1, "out": tmp_path}
    results = sejax.run_sweep(games=games, learners="strategic_ulcb", **settings, **ONE)
    plain, repeated, shifted, shifted_repeated = results
    assert 1 < plain.solved_episode <= plain.certified_episode
    for name in ("solved_episode", "stayed_solved_episode", "certified_episode"):
        assert getattr(plain, name) == getattr(shifted, name)
    # Repeated, the shift also loosens the return bounds, so the learner plays differently.
    for runs in repeated, shifted_repeated:
        tolerance = runs.tolerance.item()
        assert 1e-6 <= tolerance < 2**-21 * 20 * np.ptp(payoffs)  # float32 in twenty mixed steps
        hits = [*results.episodes[runs.curve("nash_conv")[0, 0] <= tolerance], np.nan]
        np.testing.assert_array_equal(runs.solved_episode, hits[0])


@pytest.mark.parametrize(
    ("payoffs", "tolerance"), [("[[1,-1],[-1,1]]", 0), ("[[0.3,0.1],[0.2,0.7]]", 1e-13)]
)
def test_a_tolerance_below_the_precision_rises_to_it(tmp_path, payoffs, tolerance):
    """The second game's equilibrium is no pair of float32 strategies."""
    sweep = {"games": f"matrix:payoffs={payoffs}", "learners": "strategic_ulcb", "episodes": 50}
    fine, coarse = (
        sejax.run_sweep(**sweep, tolerance=x, out=tmp_path / str(x), **ONE) for x in (tolerance, 1)
    )
    for (runs,) in fine, coarse.with_tolerance(absolute=tolerance):
        assert runs.final_nash_conv <= runs.tolerance == fine.array("tolerance") < 3e-7
        assert runs.solved_episode <= runs.certified_episode < 50


def test_a_grid_of_bonuses_gets_one_caveat_that_points_to_confidence():
    learners = ["strategic_ulcb:bonus=[0,0.1,1]", "optimistic_ulcb", "strategic_nash_q"]
    pairs = make_pairs(games=[CHANCE, "stochastic"], learners=learners)[1]
    (caveat,) = caveats([pair.record for pair in pairs], stop_early=False)
    assert "and 7 more" in caveat
    assert "confidence=0.95" in caveat


def test_with_confidence_a_run_stops_on_a_valid_certificate(command, tmp_path):
    printed = command(
        *("sweep", "--game", CHANCE, "--learner=strategic_ulcb:confidence=0.95", "--workers=1"),
        *("--instances=3", "--episodes=50000", "--eval-every=log", "--stop-early"),
        *("--relative-tolerance=0.1", "--out", tmp_path),
    )
    assert "warning" not in printed
    assert "No run of" not in printed
    results = sejax.load_results(tmp_path)
    (runs,) = results
    assert runs.caveat is None
    np.testing.assert_array_equal(runs.final_episode, runs.certified_episode)
    assert (runs.final_episode < 50_000).all()
    assert (runs.final_nash_conv <= runs.tolerance).all()
    for instance in range(3):
        dense = results.instance(CHANCE, instance).to_dense()
        last = dense["rewards"][1, :, 0].min(1)  # min's turn
        value = (dense["rewards"][0, 0, :, 0] + dense["transitions"][0, 0, :, 0] @ last).max()
        assert (runs.curve("lower")[instance] <= value + 1e-6).all()
        assert (runs.curve("upper")[instance] >= value - 1e-6).all()
