"""What the pictures of curves show, and that all of it can be seen."""

import itertools
import warnings

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sejax import report
from sejax.errors import InputError
from sejax.sweep.entries import parse_entries
from sejax.sweep.spec import parse_panel
from tests.report.made_up import EPISODES, NEVER, legend_of, made_up

SOLVED = {"iql": [10, 50], "iql:epsilon=0.5": [30, NEVER], "strategic_ulcb": [20, 20]}
LONG = {f"a rather long name for a learner of one's own, {i}" * 3: [10, 50] for i in range(5)}


def plotted(results, **options):
    return report.plot_curves(results, Figure().add_subplot(), **options)


def band_heights(ax):
    return np.concatenate([path.vertices[:, 1] for c in ax.collections for path in c.get_paths()])


def assert_nothing_is_cut_off(figure):
    FigureCanvasAgg(figure).draw()
    box = figure.get_tightbbox()
    assert min(box.x0, box.y0) >= 0
    assert (box.max <= figure.get_size_inches()).all()


def test_curves_go_on_the_given_axes_with_their_learners_colours(tmp_path):
    ax = Figure().add_subplot()
    assert report.plot_curves(made_up(tmp_path, SOLVED), ax) is ax
    assert legend_of(ax) == ["IQL", "IQL, epsilon=0.5", "Strategic ULCB"]
    colours = [report.learner_colour(name) for name in ("iql", "iql", "strategic_ulcb")]
    assert [line.get_color() for line in ax.lines] == colours
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--", "-"]
    assert ax.lines[0].get_ydata().tolist() == [0.5] * 4 + [0] * 6
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Episodes", "NashConv")


@pytest.mark.parametrize(
    ("band", "words"), [(None, "Median"), ("deviation", "deviation"), ("interval", "95% t")]
)
def test_band_says_what_it_is(tmp_path, band, words):
    ax = report.plot_curves(made_up(tmp_path, SOLVED), Figure().add_subplot(), band=band)
    assert words in ax.get_legend().get_title().get_text()
    assert len(ax.collections) == 3


def test_panels_keep_the_curves_that_exist(tmp_path):
    panels = [
        {"pairs": [["g", "iql"], ["g", "absent"]], "title": "First", "x": "samples", "x_max": 90},
        {"pairs": [["absent", "iql"]]},
        {"pairs": [["g", "iql"]], "y": "absent"},
        {"pairs": [["g", "strategic_ulcb"]], "title": "Last"},
    ]
    first, last = report.draw_figure(made_up(tmp_path, SOLVED, panels=panels)).axes
    assert (first.get_title(), last.get_title()) == ("(a) First", "(b) Last")
    assert (legend_of(first), first.get_xlim()) == (["IQL"], (0, 90))


@pytest.mark.parametrize(
    "labels",
    [
        [("g", f"strategic_ulcb:bonus={bonus}") for bonus in range(7)],
        [(f"g:size={s}", f"{name}:rate={r}") for s in range(4) for r in range(4) for name in "ab"],
        [("g", f"learner_{number}") for number in range(12)],
    ],
)
def test_no_two_curves_look_alike(tmp_path, labels):
    lines = plotted(made_up(tmp_path, {pair: [10] for pair in labels})).lines
    looks = {(line.get_color(), line._unscaled_dash_pattern, line.get_marker()) for line in lines}
    assert len(looks) == len(labels)


def test_a_grid_of_one_learner_differs_in_colour_too(tmp_path):
    lines = plotted(made_up(tmp_path, {f"iql:epsilon={e}": [10] for e in range(7)})).lines
    assert len({line.get_color() for line in lines}) == 7


@pytest.mark.parametrize("band", ["deviation", "interval"])
@pytest.mark.parametrize(("y", "low", "high"), [("nash_conv", 0, 1), ("share", -1, 0)])
def test_bands_stay_within_what_the_quantity_can_be(tmp_path, band, y, low, high):
    metrics = {"share": lambda solved, episodes: -1.0 * (solved > episodes)}
    results = made_up(tmp_path, {"a": [20, 90, 90, 90, NEVER]}, metrics=metrics)
    heights = band_heights(plotted(results, y=y, band=band))
    assert low <= heights.min() < heights.max() <= high


def test_the_default_curve_is_the_median_within_its_exact_interval(tmp_path):
    metrics = {"m": lambda solved, episodes: solved + 0 * episodes}
    results = made_up(tmp_path, {"a": [10, 20, 30, 40, 50, 60, 70, 80, NEVER]}, metrics=metrics)
    for log_y in False, True:
        ax = plotted(results, y="m", log_y=log_y)
        assert (set(ax.lines[0].get_ydata()), set(band_heights(ax))) == ({50}, {20, 80})
        assert "Median and 95% interval" in ax.get_legend().get_title().get_text()


@pytest.mark.parametrize("band", ["interval", "deviation"])
def test_logarithmic_axis_spans_the_positive_means(tmp_path, band):
    ax = plotted(made_up(tmp_path, {"a": [20] * 9 + [80]}), log_y=True, band=band)
    bottom, top = ax.get_ylim()
    assert ax.get_yscale() == "log"
    assert 0.03 < bottom < 0.1 < 1 < top < 1.5
    assert band_heights(ax).min() == bottom


def test_logarithmic_axis_says_what_it_cannot_show(tmp_path):
    results = made_up(tmp_path, {"a": [10]}, metrics={"m": lambda solved, episodes: episodes - 50})
    with pytest.warns(UserWarning, match="stays linear"):
        assert plotted(results, log_y=True).get_yscale() == "linear"
    with pytest.warns(UserWarning, match="below 0"):
        plotted(results, y="m", log_y=True)


def test_metrics_and_regret_get_panels_of_their_own(tmp_path):
    metrics = {"tried": lambda solved, episodes: np.where(episodes > 10, solved + episodes, np.nan)}
    results = made_up(tmp_path, {"a": [20, 40]}, metrics=metrics, regret=True)
    loss, regret, tried = report.draw_figure(results).axes
    assert [ax.get_ylabel() for ax in (loss, regret, tried)] == [
        "NashConv",
        "Cumulative NashConv",
        "tried",
    ]
    assert (regret.get_xscale(), regret.get_yscale()) == ("log", "log")
    assert regret.lines[0].get_ydata().tolist() == [10, 15] + [20] * 8
    np.testing.assert_array_equal(tried.lines[0].get_ydata(), [np.nan, *(30 + EPISODES[1:])])


@pytest.mark.parametrize("width", [None, 3.3, 6.75])
def test_figure_has_its_width_and_nothing_overlaps(tmp_path, width):
    solved = {(game, name): times for game in "ab" for name, times in (SOLVED | LONG).items()}
    solved["game," + "setting=1," * 20, "iql"] = [10, 20]
    metrics = {"large " * 12: lambda solved, episodes: -123_456.0 * episodes / solved / 100}
    figure = report.draw_figure(made_up(tmp_path, solved, metrics=metrics), width=width)
    assert_nothing_is_cut_off(figure)
    assert width in (None, figure.get_figwidth())
    for first, second in itertools.combinations(figure.axes, 2):
        assert not first.get_tightbbox().overlaps(second.get_tightbbox())
    for ax in figure.axes:
        legend = ax.get_legend() or figure.legends[0]
        assert legend.get_window_extent().y1 < ax.xaxis.get_tightbbox().y0
        assert len({text.get_text() for text in legend.get_texts()}) == len(legend.get_texts())


def shared_labels(figure):
    (legend,) = figure.legends
    return [text.get_text() for text in legend.get_texts()]


@pytest.mark.parametrize("width", [None, 3.3])
def test_panels_with_the_same_learners_share_one_legend(tmp_path, width):
    solved = {(game, name): times for game in "ab" for name, times in SOLVED.items()}
    figure = report.draw_figure(made_up(tmp_path, solved), width=width)
    assert shared_labels(figure) == ["IQL", "IQL, epsilon=0.5", "Strategic ULCB"]
    assert not any(ax.get_legend() for ax in figure.axes)
    assert_nothing_is_cut_off(figure)
    box = figure.legends[0].get_window_extent()
    assert not any(box.overlaps(ax.get_tightbbox()) for ax in figure.axes)


def test_panels_that_share_a_legend_still_say_what_their_bands_are(tmp_path):
    figure = report.draw_figure(made_up(tmp_path, SOLVED), [{}, {"band": "interval"}])
    assert len(shared_labels(figure)) == 3
    first, second = (ax.get_legend().get_title().get_text() for ax in figure.axes)
    assert "Median" in first and "t interval" in second
    assert not any(map(legend_of, figure.axes))


def test_panels_in_which_one_style_means_two_things_keep_their_legends(tmp_path):
    learners = ["iql:epsilon=0.5", "iql", "strategic_ulcb"]
    panels = [{"pairs": [("g", name), ("g", learners[2])]} for name in learners[:2]]
    figure = report.draw_figure(made_up(tmp_path, SOLVED), panels)
    assert not figure.legends
    assert [legend_of(ax)[0] for ax in figure.axes] == ["IQL, epsilon=0.5", "IQL"]


def test_a_panel_can_ask_for_mathematics(tmp_path):
    label, title = r"$\mu = 1$", "a long title, " * 5 + r"with $\sum_i x_i + y_i$ in it"
    learners = parse_entries({label: "iql"})
    panel = parse_panel({"math": True, "title": title}, parse_entries("g"), learners)
    results = made_up(tmp_path, {label: [10, 20]}, panels=[panel, panel])
    figure = report.draw_figure(results, width=6)
    assert_nothing_is_cut_off(figure)
    (formula,), heading = figure.legends[0].get_texts(), figure.axes[0].title
    assert heading.get_parse_math() and "\n" in heading.get_text()
    assert r"$\sum_i x_i + y_i$" in heading.get_text()
    (plain,) = plotted(results).get_legend().get_texts()
    assert formula.get_parse_math() and not plain.get_parse_math()


def test_mathematics_that_cannot_be_read_stays_text(tmp_path):
    with pytest.warns(UserWarning, match="is shown as text"):
        figure = report.draw_figure(made_up(tmp_path, {r"$\frac$": [10, 20]}), [{"math": True}])
    assert_nothing_is_cut_off(figure)


@pytest.mark.parametrize("layout", ["constrained", "tight", None])
def test_legend_leaves_a_small_plot_that_has_no_room_for_it(tmp_path, layout):
    figure = Figure(figsize=(3.3, 3), layout=layout)
    ax = report.plot_curves(made_up(tmp_path, SOLVED), figure.add_subplot())
    FigureCanvasAgg(figure).draw()
    assert ax.get_legend().get_window_extent().y0 >= 0
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)


def test_legend_takes_free_space(tmp_path):
    ax = plotted(made_up(tmp_path, {"a": [NEVER] * 2, "b": [20, 30]}))
    FigureCanvasAgg(ax.figure).draw()
    box = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
    assert 30 < box.x0 < box.x1 <= 100
    assert 0 < box.y0 < box.y1 < 1


def test_a_label_gets_an_installed_font_that_has_it(tmp_path):
    # Matplotlib's own STIX has these circled letters, and its default font does not.
    with warnings.catch_warnings(action="error"):
        figure = report.draw_figure(made_up(tmp_path, {"Ⓐ": [10]}, game="Ⓑ"))
        FigureCanvasAgg(figure).draw()


def test_panel_keys_are_checked_before_a_sweep_runs():
    def parse(**table):
        entries = map(parse_entries, ["decoy:decoys=[1,2]", "iql"])
        return parse_panel(table, *entries, metrics=["Tried"])

    assert parse(y="tried", log_y=True)["y"] == "Tried"
    assert parse(against="decoys", y="Episodes")["y"] == "episodes"
    for table, words in [
        ({"y": "tired"}, "Did you mean 'Tried'"),
        ({"y": "episodes"}, "Unknown y"),
        ({"against": "decoy"}, "Did you mean 'decoys'"),
        ({"against": "decoys", "x_max": 5}, "takes no x_max"),
    ]:
        with pytest.raises(InputError, match=words):
            parse(**table)


def test_infinite_means_are_marked_and_explained(tmp_path):
    metrics = {"loss": lambda hit, episodes: np.where(episodes < hit, np.inf, 1.0)}
    ax = plotted(made_up(tmp_path, {"iql": [10, 30]}, metrics=metrics), y="loss")
    curve, ticks = ax.lines
    assert ticks.get_xdata().tolist() == [10, 20] and curve.get_ydata()[2] == 1
    assert "infinite" in ax.get_legend().get_title().get_text()
