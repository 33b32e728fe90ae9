"""Plots against a setting: which runs make which point, and what the points are."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from sejax import report
from sejax.errors import InputError
from tests.report.made_up import NEVER, legend_of, made_up

SCALING = {
    ("decoy:decoys=16,size=5", "iql"): [NEVER, NEVER, 60],
    ("decoy:decoys=1,size=5", "iql"): [10, 20, 30],
    ("decoy:decoys=4,size=5", "iql"): [30, 50, 70],
    ("decoy:decoys=1,size=5", "strategic_ulcb"): [10, 10, 10],
    ("decoy:decoys=4,size=5", "strategic_ulcb"): [10, 20, 30],
}


def against(results, setting, **options):
    return report.plot_against(results, setting, Figure().add_subplot(), **options)


def lines_of(ax, marker=None):
    """The points of each line that has this marker, or else any but that of a lower bound."""
    shown = [line for line in ax.lines if (line.get_marker() == "^") == (marker == "^")]
    return [line.get_xydata().tolist() for line in shown]


def test_scaling_plot_has_medians_intervals_and_censoring(tmp_path):
    results = made_up(tmp_path, SCALING)
    ax = against(results, "decoys")
    assert lines_of(ax) == [[[1, 20], [4, 50], [16, 100]], [[1, 10], [4, 20]]]
    assert lines_of(ax, "^") == [[[16, 100]]]
    assert legend_of(ax) == ["IQL", "Strategic ULCB", "At least: some runs never solved"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("decoys", "Episodes to solve")
    assert ax.get_xscale() == "log"
    assert ax.collections[0].get_segments()[1].tolist() == [[4, 21], [4, 70]]
    (endless,) = ax.texts
    assert (endless.xyann, endless.xy) == ((16, 51), (16, 1))  # to the top of the axes


def test_other_quantities(tmp_path):
    results = made_up(tmp_path, SCALING, metrics={"tried": lambda solved, episodes: solved})
    assert lines_of(against(results, "decoys", y="samples"))[1] == [[1, 30], [4, 60]]
    assert lines_of(against(results, "decoys", y="tried"))[1] == [[1, 10], [4, 20]]
    ax = against(results, "decoys", y="nash_conv")
    np.testing.assert_allclose(lines_of(ax)[0], [[1, 0], [4, 0], [16, 1]])
    assert (ax.get_ylabel(), lines_of(ax, "^")) == ("Final NashConv", [])


def test_final_nash_conv_stands_in_where_nothing_solved(tmp_path):
    results = made_up(tmp_path, {f"iql:epsilon={e}": [NEVER] * 2 for e in (0.1, 0.2)})
    assert against(results, "epsilon").get_ylabel() == "Final NashConv"


def test_a_line_joins_only_what_differs_in_that_setting_alone(tmp_path):
    solved = {
        (f"tree:depth={depth}", f"iql:epsilon={epsilon},rate={rate}"): [10 * (depth + 2 * rate + i)]
        for depth in (1, 2)
        for rate in (0, 1)
        for i, epsilon in enumerate((0.25, 0.5))
    }
    ax = against(made_up(tmp_path, solved), "epsilon")
    assert dict(zip(legend_of(ax), lines_of(ax), strict=True)) == {
        "IQL, rate=0, depth=1": [[0.25, 10], [0.5, 20]],
        "IQL, rate=1, depth=1": [[0.25, 30], [0.5, 40]],
        "IQL, rate=0, depth=2": [[0.25, 20], [0.5, 30]],
        "IQL, rate=1, depth=2": [[0.25, 40], [0.5, 50]],
    }


def test_two_entries_with_the_same_settings_are_both_drawn(tmp_path):
    ax = against(made_up(tmp_path, {"mine:rate=1": [10], "mine:rate=1.0": [20]}), "rate")
    assert lines_of(ax) == [[[1, 10]], [[1, 20]]]
    assert len(set(legend_of(ax))) == 2


def test_zero_keeps_its_place_on_a_logarithmic_axis(tmp_path):
    bonuses = 0, 0.01, 0.1, 1, 10
    ax = against(made_up(tmp_path, {f"mine:bonus={b}": [10] for b in bonuses}), "bonus")
    places = (ax.transScale + ax.transLimits).transform(lines_of(ax)[0])[:, 0]
    assert (np.diff([0, *places, 1]) > 0).all()
    assert np.diff(places).min() > 0.1


def test_ticks_name_the_settings_that_have_room(tmp_path):
    bonuses = 0, 0.03, 0.1, 0.3, 1, 2.5, 3
    ax = against(made_up(tmp_path, {f"mine:bonus={b}": [10] for b in bonuses}), "bonus")
    assert " ".join(tick.get_text() for tick in ax.get_xticklabels()) == "0 0.03 0.1 0.3 1 3"


def test_growth_in_proportion_is_a_straight_line(tmp_path):
    ax = against(made_up(tmp_path, {(f"g:n={n}", "a"): [10 * n] for n in (1, 2, 4, 8)}), "n")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_settings_that_are_not_all_numbers(tmp_path):
    solved = {"mine:replan=0.5": [30], "mine:replan=none": [10], "mine:replan=$x": [50]}
    ax = against(made_up(tmp_path, solved), "replan")
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["none", "$x", "0.5"]
    assert lines_of(ax) == [[[0, 10], [1, 50], [2, 30]]]


def test_what_lacks_the_setting_is_named(tmp_path):
    results = made_up(tmp_path, {"iql:epsilon=0.1": [10], "v_learning": [20]})
    with pytest.warns(UserWarning, match="leaves out .*: v_learning"):
        assert legend_of(against(results, "epsilon")) == ["IQL"]


def test_unknown_and_ambiguous_settings(tmp_path):
    solved = {(f"g:size={a}", f"mine:size={b}"): [10 * a * b] for a in (1, 2) for b in (3, 4)}
    results = made_up(tmp_path, solved)
    with pytest.raises(InputError, match="Did you mean 'size'"):
        against(results, "sise")
    with pytest.raises(InputError, match=r"game\.size or learner\.size"):
        against(results, "size")
    assert lines_of(against(results, " Learner.Size")) == [[[3, 30], [4, 40]], [[3, 60], [4, 80]]]


def test_too_many_lines_are_cut_with_a_warning(tmp_path):
    results = made_up(tmp_path, {f"mine:rate=1,other={n}": [10 + n] for n in range(37)})
    with pytest.warns(UserWarning, match="shows 36 of 37 lines"):
        assert len(lines_of(against(results, "rate", legend="below"))) == 36


def test_a_point_whose_verdicts_are_all_withheld_is_a_gap(tmp_path):
    solved = {f"mine:rate={rate}": [10 * rate] for rate in (1, 2, 10)}
    results = made_up(tmp_path, solved, withheld={"mine:rate=2": 1})
    np.testing.assert_array_equal(
        lines_of(against(results, "rate")), [[[1, 10], [2, np.nan], [10, 100]]]
    )
