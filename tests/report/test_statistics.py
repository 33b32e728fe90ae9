"""Intervals, censoring and mean curves, on results whose answers are known."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sejax import report
from sejax.report import statistics
from tests.report.made_up import NEVER, made_up
from tests.sweep.support import QUICK


@QUICK
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.integers(-99, 99))
)
def test_the_interval_is_scipys_over_the_means_of_instances(values):
    assume(np.ptp(values.mean(1)) > 1e-9)
    theirs = scipy.stats.ttest_1samp(values.mean(1), 0).confidence_interval(0.9)
    ours = report.mean_interval(values, confidence=0.9)
    np.testing.assert_allclose(ours, [values.mean(), *theirs], atol=1e-9)


def test_one_instance_has_an_interval_over_its_seeds_and_one_run_none():
    values = np.full((2, 200), np.nan)
    values[1, ::2] = np.random.default_rng(0).normal(size=100)
    theirs = scipy.stats.ttest_1samp(values[1, ::2], 0).confidence_interval()
    np.testing.assert_allclose(report.mean_interval(values)[1:], theirs)
    assert np.isnan(report.mean_interval([[1.0]]).low)
    assert np.isnan(report.mean_interval([[np.nan]])).all()
    assert report.mean_interval(np.full((7, 3), 0.1)) == (0.1, 0.1, 0.1)


@pytest.mark.parametrize("seeds", [1, 4, "uneven"])
@pytest.mark.parametrize("instances", [2, 3, 5, 10, 30])
def test_intervals_of_means_and_paired_ratios_cover_the_truth(instances, seeds):
    generator, trials = np.random.default_rng(instances), 10_000
    times = generator.normal(0, 8, (instances, 1, trials))  # shared by the two learners
    times = times + generator.normal(0, 5, (2, instances, 1, trials))
    times = times + generator.normal(0, 8, (2, instances, 1 if seeds == 1 else 4, trials))
    if seeds == "uneven":
        times[:, ::3, 3:] = np.nan
    first, second = times[0] + 100, times[1] + 80
    estimates = report.mean_interval(first), statistics.ratio_interval(first, second)
    for (_, low, high), truth in zip(estimates, (100, 1.25), strict=True):
        assert 0.93 <= np.mean((low <= truth) & (truth <= high)) <= 0.97


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.99])
def test_the_medians_interval_is_scipys_or_else_the_range(confidence):
    generator = np.random.default_rng(0)
    for count in [*range(2, 40), 1000]:
        values = generator.lognormal(size=(count, 3)).round(1)
        means = values.mean(1)
        theirs = scipy.stats.quantile_test(means).confidence_interval(confidence)
        ends = (means.min(), means.max()) if np.isnan(theirs).any() else theirs
        ours = report.median_interval(values, confidence=confidence)
        np.testing.assert_allclose(ours, [np.median(means), *ends])
        assert report.median_interval(means[None], confidence=confidence) == pytest.approx(ours)


def test_a_median_leaves_out_missing_runs_point_by_point():
    values = np.random.default_rng(0).normal(size=(12, 2, 3))
    values[0], values[1, 0], values[2:8, :, 1], values[:, :, 2] = (np.nan,) * 4
    found = np.transpose(report.median_interval(values))
    for point, present in (0, np.r_[1:12]), (1, np.r_[1, 8:12]):
        means = np.nanmean(values[present, :, point], axis=1, keepdims=True)
        np.testing.assert_allclose(found[point], report.median_interval(means))
    assert np.isnan(found[2]).all()
    np.testing.assert_array_equal(report.median_interval([[1.0]]), [1, np.nan, np.nan])
    assert report.median_interval([[1], [np.inf], [np.inf]]) == (np.inf, 1, np.inf)


def test_times_and_ratios_take_each_limit_from_that_end_of_their_brackets(tmp_path):
    solved = {"a": [10, 20, 30, 40, 50, 60, 70, 80, NEVER], "b": [20, 20, 20, 20] + [NEVER] * 5}
    a, b = made_up(tmp_path, solved)
    # Of nine values, the interval runs from the second to the eighth.
    assert report.median_time_to_solve(a) == (50, 11, 80, "")
    assert report.median_time_to_solve(a, "samples") == (150, 31, 240, "")
    assert report.median_time_to_solve(b) == (100, 11, np.inf, ">")
    assert report.median_ratio(a, b) == pytest.approx((10 / 11, 0, 40 / 11, "<"))
    assert report.median_ratio(b, a) == pytest.approx((11 / 10, 11 / 40, np.inf, ">"))
    assert report.median_ratio(b, b)[1:] == (0, np.inf, "?")


def test_no_interval_or_tie_claims_more_than_the_spacing_shows(tmp_path):
    sooner = np.array([3, 8, 12, 17, 21, 26, 34, 41, 55, 62])
    solved = {"a": sooner + np.array([30, 4, 25, 2, 40, 9, 35, 3, 21, 11]), "b": sooner}
    coarse, exact = (
        made_up(tmp_path / str(every), solved, episode_lengths=range(2, 12), eval_every=every)
        for every in (20, 1)
    )
    for clock in "episodes", "samples":
        rough, truth = report.compare(*coarse, clock), report.compare(*exact, clock)
        assert rough.ratio.low < truth.ratio.low < truth.ratio.high < rough.ratio.high
        assert rough.tied == 0 < rough.undecided
        assert rough.slower <= truth.slower == 10
        for runs, known in zip(coarse, exact, strict=True):
            times = report.time_to_solve(known, clock)[0]
            assert (statistics.earliest_time_to_solve(runs, clock) <= times).all()
            wide, narrow = (report.median_time_to_solve(x, clock) for x in (runs, known))
            assert wide.low <= narrow.low <= np.median(times) <= narrow.high <= wide.high
    for table in report.format_summary, report.format_comparisons:
        assert "spacing" in table(coarse)
        assert "spacing" not in table(exact)


def test_unsolved_runs_are_censored_not_dropped(tmp_path):
    results = made_up(tmp_path, {"a": [10, 20, NEVER, NEVER]})
    times, censored = report.time_to_solve(results["g", "a"], "samples")
    assert times[:, 0].tolist() == [30, 60, 300, 300]
    assert censored[:, 0].tolist() == [False, False, True, True]
    summary = report.format_summary(results)
    assert "2/4" in summary
    assert "> 56 [1, inf]" in summary


def test_comparison_counts_only_what_censoring_leaves_known(tmp_path):
    solved = {"a": [10, 30, 50, 100, NEVER, NEVER, 10], "b": [20, 20, 50, NEVER, 90, NEVER]}
    results = made_up(tmp_path, solved)
    ratio, *counts = report.compare(results["g", "a"], results["g", "b"])
    assert counts == [2, 2, 0, 2, (2, 2)]
    assert ratio.value == pytest.approx(390 / 380)


def test_pairing_removes_the_variation_between_instances(tmp_path):
    results = made_up(tmp_path, {"a": [10, 20, 50, 40], "b": [20, 40, 100, 80]})
    times = (report.time_to_solve(runs)[0] for runs in results)
    assert statistics.ratio_interval(*times) == pytest.approx((0.5, 0.5, 0.5))


def test_mean_curve_in_blocks_is_the_plain_mean_and_deviation(tmp_path, monkeypatch):
    runs = made_up(tmp_path, {"a": [10, 20, 50, 50, 90, NEVER, 30]})["g", "a"]
    monkeypatch.setattr("sejax.sweep.runs._BLOCK_VALUES", 30)
    _, mean, _, high = report.mean_curve(runs)
    values = runs.curve("nash_conv")[:, 0]
    np.testing.assert_allclose(mean, values.mean(0))
    np.testing.assert_allclose(high - mean, values.std(0, ddof=1))


def test_median_curve_in_parts_is_the_plain_median(tmp_path, monkeypatch):
    metrics = {"m": lambda solved, episodes: (solved * episodes) % 37}
    (runs,) = made_up(tmp_path, {"a": [10, 20, 50, 60, 90, 70, 30, 40, 80]}, metrics=metrics)
    monkeypatch.setattr("sejax.sweep.runs._BLOCK_VALUES", 30)
    monkeypatch.setattr("sejax.report.statistics._MOST_VALUES", 30)
    x, *found = report.median_curve(runs, "m")
    np.testing.assert_array_equal(x, runs.episodes)
    np.testing.assert_array_equal(found, np.sort(runs.curve("m")[:, 0], axis=0)[[4, 1, 7]])


def test_recent_share_counts_only_the_episodes_since_the_previous_evaluation(tmp_path):
    runs = made_up(tmp_path, {"a": [20, 50]})["g", "a"]
    share = report.mean_curve(runs, "recent_target_share").mean
    np.testing.assert_allclose(share, [0] * 2 + [0.5] * 3 + [1] * 5)


def test_curve_against_samples_aligns_runs_by_their_own_counts(tmp_path):
    # Both runs are solved after 60 samples, at different episodes.
    runs = made_up(tmp_path, {"a": [60, 20]}, episode_lengths=[1, 3])["g", "a"]
    x, mean, _, _ = report.mean_curve(runs, x="samples")
    assert x.tolist() == list(range(10, 101, 10))
    assert mean.tolist() == [1] * 5 + [0] * 5


def test_early_stop_leaves_the_curve_against_samples_as_it_was(tmp_path_factory):
    full, stopped = (
        made_up(tmp_path_factory.mktemp("out"), {"a": [20, 50]}, stop_early=stop)["g", "a"]
        for stop in (False, True)
    )
    assert stopped.final_samples.ravel().tolist() == [60, 150]
    np.testing.assert_array_equal(
        *(report.mean_curve(runs, x="samples") for runs in (full, stopped))
    )
