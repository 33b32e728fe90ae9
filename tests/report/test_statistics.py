"""Intervals, censoring and mean curves, on results whose answers are known."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sejax import report
from sejax.report import curves
from tests.report.made_up import NEVER, made_up
from tests.sweep.support import QUICK


def test_interval_matches_the_standard_error():
    values = np.random.default_rng(0).normal(size=(400, 1))
    mean, low, high = report.bootstrap_mean(values, resamples=4000)
    assert mean == pytest.approx(values.mean())
    assert (high - low) / 2 == pytest.approx(1.96 * values.std() / 20, rel=0.06)


def test_interval_of_a_skewed_sample_matches_scipy():
    values = np.random.default_rng(0).lognormal(size=30)
    theirs = scipy.stats.bootstrap([values], np.mean, method="percentile", random_state=0)
    _, *ours = report.bootstrap_mean(values[:, None], resamples=10_000)
    np.testing.assert_allclose(ours, theirs.confidence_interval, rtol=0.02)


@QUICK
@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, min_side=2),
        elements=st.one_of(st.just(np.nan), st.integers(-99, 99)),
    ).filter(lambda values: np.isfinite(values).sum() > 1)
)
def test_interval_lies_among_the_values_wherever_runs_are_missing(values):
    mean, low, high = report.bootstrap_mean(values, resamples=50)
    assert mean == pytest.approx(np.nanmean(values))
    assert np.nanmin(values) <= low <= high <= np.nanmax(values)


def test_more_seeds_of_the_same_instances_do_not_narrow_the_interval():
    instances = np.random.default_rng(0).normal(size=(20, 1))
    _, low, high = report.bootstrap_mean(instances.repeat(50, axis=1), resamples=2000)
    assert (high - low) / 2 == pytest.approx(1.96 * instances.std() / 20**0.5, rel=0.1)


def test_one_instance_resamples_its_seeds_and_skips_the_missing():
    seeds = np.random.default_rng(0).normal(size=100)
    values = np.full((2, 200), np.nan)
    values[1, ::2] = seeds
    mean, low, high = report.bootstrap_mean(values, resamples=2000)
    assert mean == pytest.approx(seeds.mean())
    assert (high - low) / 2 == pytest.approx(1.96 * seeds.std() / 10, rel=0.1)


def test_bootstrap_depends_on_its_seed_alone():
    values = np.arange(30.0).reshape(10, 3) ** 2
    assert report.bootstrap_mean(values) == report.bootstrap_mean(values)
    assert report.bootstrap_mean(values) != report.bootstrap_mean(values, seed=1)
    assert np.isnan(report.bootstrap_mean([[1.0]]).low)


def test_unsolved_runs_are_censored_not_dropped(tmp_path):
    results = made_up(tmp_path, {"a": [10, 20, NEVER, NEVER]})
    times, censored = report.time_to_solve(results["g", "a"], "samples")
    assert times[:, 0].tolist() == [30, 60, 300, 300]
    assert censored[:, 0].tolist() == [False, False, True, True]
    summary = report.format_summary(results)
    assert "2/4" in summary
    assert "> 58 [" in summary


def test_comparison_counts_only_what_censoring_leaves_known(tmp_path):
    solved = {"a": [10, 30, 50, 100, NEVER, NEVER, 10], "b": [20, 20, 50, NEVER, 90, NEVER]}
    results = made_up(tmp_path, solved)
    ratio, *counts = report.compare(results["g", "a"], results["g", "b"])
    assert counts == [2, 2, 1, 1, (2, 2)]
    assert ratio.value == pytest.approx(390 / 380)
    assert "? 1.03 [" in report.format_comparisons(results)


def test_pairing_removes_the_variation_between_instances(tmp_path):
    results = made_up(tmp_path, {"a": [10, 20, 50, 40], "b": [20, 40, 100, 80]})
    assert report.compare(results["g", "a"], results["g", "b"]).ratio == (0.5, 0.5, 0.5)


def test_mean_curve_in_blocks_is_the_plain_mean_and_deviation(tmp_path, monkeypatch):
    runs = made_up(tmp_path, {"a": [10, 20, 50, 50, 90, NEVER, 30]})["g", "a"]
    monkeypatch.setattr(curves, "_BLOCK_VALUES", 30)
    _, mean, _, high = report.mean_curve(runs)
    values = runs.curve("nash_conv")[:, 0]
    np.testing.assert_allclose(mean, values.mean(0))
    np.testing.assert_allclose(high - mean, values.std(0, ddof=1))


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
