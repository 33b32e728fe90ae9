"""When a run counts as solved or certified, and when a sweep declines to say."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sejax
from sejax.results.outcomes import judge
from sejax.results.warnings import caveats
from tests.sweep.support import QUICK, make_pairs

CHANCE = "stochastic:states=2,depth=2,actions=2,successors=2,moves=Turn-Based"
ONE = {"instances": 1, "workers": 1, "quiet": True}


def judged(losses, tolerance, resolution):
    losses, times = np.array([losses], float), np.arange(1, len(losses) + 1)
    curves = {"nash_conv": losses, "gap": 2 * losses, "episodes": times, "samples": 3 * times}
    return judge(curves, np.array([tolerance], float), np.array([resolution], float))[0]


@pytest.mark.parametrize(
    ("losses", "expected"),
    [
        ([5, 0, 5, 1, 0], (2, 4, 12, 2)),
        ([1, 1, 5], (1, -1, -1, -1)),
        ([5, 0, np.nan], (2, -1, -1, 2)),
    ],
)
def test_solved_is_a_first_hit_and_stayed_solved_the_last(losses, expected):
    run = judged(losses, 1, 0)
    names = ["solved_episode", "stayed_solved_episode", "stayed_solved_samples"]
    assert tuple(run[[*names, "certified_episode"]]) == expected


@QUICK
@given(
    st.lists(st.tuples(st.floats(0, 3), st.floats(-1, 1)), min_size=1, max_size=4),
    st.sampled_from([0, 0.05, 0.3, 2]),
)
def test_a_verdict_is_right_to_a_tenth_of_the_tolerance_or_withheld(evaluations, resolution):
    truth, errors = np.array(evaluations).T
    run = judged(np.maximum(truth + resolution * errors, 0), 1, resolution)
    first = run["solved_episode"]
    if run["withheld"]:
        assert resolution > 0.1
        assert first == run["certified_episode"] == -1
    else:
        assert (truth[: None if first < 0 else first - 1] > 0.9).all()
        assert first < 0 or truth[first - 1] <= 1.1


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
    tolerance = 1e-6 * 20 * np.ptp(payoffs)
    for runs in repeated, shifted_repeated:
        assert runs.tolerance == pytest.approx(tolerance)
        hits = [*results.episodes[runs.curve("nash_conv")[0, 0] <= tolerance], np.nan]
        np.testing.assert_array_equal(runs.solved_episode, hits[0])


@pytest.mark.parametrize(
    ("payoffs", "tolerance"), [("[[1,-1],[-1,1]]", 0), ("[[0.3,0.1],[0.2,0.7]]", 1e-13)]
)
def test_a_tolerance_below_the_precision_gets_no_verdict(tmp_path, payoffs, tolerance):
    """The second game's equilibrium is no pair of float32 strategies."""
    settings = {"games": f"matrix:payoffs={payoffs}", "tolerance": tolerance, "stop_early": True}
    with pytest.warns(UserWarning, match="the verdicts of 1 of the runs are withheld"):
        (runs,) = sejax.run_sweep(
            learners="strategic_ulcb", episodes=50, out=tmp_path, **settings, **ONE
        )
    assert runs.withheld.all()
    assert np.isnan([runs.solved_episode, runs.certified_episode]).all()
    assert runs.final_nash_conv < 1e-7
    assert (runs.final_episode == 50) == (tolerance == 0)  # bounds cannot be seen to meet exactly


def test_a_penalty_that_makes_the_tolerance_meaningless_is_pointed_out(command, tmp_path):
    games = [f"matrix:payoffs=[[0],[1],[{penalty}]]" for penalty in ("-100", "-1e11")]
    flags = *(f"--game={game}" for game in games), "--learner=own.Methodical", "--workers=1"
    printed = command("sweep", *flags, "--instances=1", "--episodes=3", "--out", tmp_path)
    assert f"warning: {games[1]}: a few extreme rewards" in printed
    assert "up to 1e+05 counts as solved" in printed


def test_solving_at_the_first_evaluation_is_pointed_out(tmp_path):
    settings = {"episodes": 100, "eval_every": 50, "out": tmp_path}
    with pytest.warns(UserWarning, match="first evaluation, after 50 episodes.*--eval-every log"):
        sejax.run_sweep(games="deep_sea:size=2", learners="iql", **settings, **ONE)


def test_a_grid_of_bonuses_gets_one_caveat_that_points_to_confidence():
    learners = ["strategic_ulcb:bonus=[0,0.1,1]", "optimistic_ulcb", "strategic_nash_q"]
    pairs = make_pairs(games=[CHANCE, "stochastic"], learners=learners)[1]
    (caveat,) = caveats([pair.record for pair in pairs])
    assert "and 7 more" in caveat
    assert "confidence=0.95" in caveat


def test_with_confidence_a_run_stops_on_a_valid_certificate(command, tmp_path):
    printed = command(
        *("sweep", "--game", CHANCE, "--learner=strategic_ulcb:confidence=0.95", "--workers=1"),
        *("--instances=3", "--episodes=50000", "--eval-every=log", "--stop-early"),
        *("--tolerance=0.1", "--out", tmp_path),
    )
    assert "warning" not in printed
    assert "practical" not in printed
    results = sejax.load_results(tmp_path)
    (runs,) = results
    assert (runs.learner_settings["bonus"], runs.caveat) == (0, None)
    np.testing.assert_array_equal(runs.final_episode, runs.certified_episode)
    assert (runs.final_episode < 50_000).all()
    assert (runs.final_nash_conv <= runs.tolerance).all()
    for instance in range(3):
        dense = results.instance(CHANCE, instance).to_dense()
        last = dense["rewards"][1, :, 0].min(1)  # min's turn
        value = (dense["rewards"][0, 0, :, 0] + dense["transitions"][0, 0, :, 0] @ last).max()
        assert (runs.curve("lower")[instance] <= value + 1e-6).all()
        assert (runs.curve("upper")[instance] >= value - 1e-6).all()
