"""What the pictures show, and that users' text stays text."""

import csv
import shutil

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sejax import report
from sejax.cli import main
from sejax.results.tables import write_runs_csv
from tests.report.made_up import NEVER, made_up

SOLVED = {"iql": [10, 50], "iql:epsilon=0.5": [30, NEVER], "strategic_ulcb": [20, 20]}


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_go_on_the_given_axes_with_their_learners_colours(tmp_path):
    ax = Figure().add_subplot()
    assert report.plot_curves(made_up(tmp_path, SOLVED), ax) is ax
    assert legend_of(ax) == ["IQL", "IQL, epsilon=0.5", "Strategic ULCB"]
    colours = [report.learner_colour(name) for name in ("iql", "iql", "strategic_ulcb")]
    assert [line.get_color() for line in ax.lines] == colours
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--", "-"]
    assert ax.lines[0].get_ydata().tolist() == [0.5] * 4 + [0] * 6
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Episodes", "NashConv")


@pytest.mark.parametrize(("band", "words"), [("deviation", "deviation"), ("interval", "95%")])
def test_band_says_what_it_is(tmp_path, band, words):
    ax = report.plot_curves(made_up(tmp_path, SOLVED), Figure().add_subplot(), band=band)
    assert words in ax.get_legend().get_title().get_text()
    assert len(ax.collections) == 3


def test_panels_keep_the_curves_that_exist(tmp_path):
    panels = [
        {"pairs": [["g", "iql"], ["g", "absent"]], "title": "First", "x": "samples", "x_max": 90},
        {"pairs": [["absent", "iql"]]},
        {"pairs": [["g", "strategic_ulcb"]], "title": "Last"},
    ]
    first, last = report.draw_figure(made_up(tmp_path, SOLVED, panels=panels)).axes
    assert (first.get_title(), last.get_title()) == ("(a) First", "(b) Last")
    assert (legend_of(first), first.get_xlim()) == (["IQL"], (0, 90))


def test_nothing_is_cut_off(tmp_path):
    solved = {
        f"a rather long name for a learner of one's own, {i}" * 2: [10, 50] for i in range(14)
    }
    figure = report.draw_figure(made_up(tmp_path, solved, game="game:" + "setting=1," * 20))
    FigureCanvasAgg(figure).draw()
    box = figure.get_tightbbox()
    assert min(box.x0, box.y0) >= 0
    assert (box.max <= figure.get_size_inches()).all()


def test_users_text_stays_text(tmp_path):
    labels = ["_hidden", r"$\frac$ 50%", "=1+1", "../up"]
    results = made_up(tmp_path, {label: [10, 20] for label in labels}, game="@$a^$")
    assert legend_of(report.draw_figure(results).axes[0]) == labels
    write_runs_csv(results)
    assert main(["report", str(tmp_path)]) == 0
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "curves.pdf").read_bytes().startswith(b"%PDF")
    for table in ("runs.csv", "curves.csv"):
        with open(tmp_path / table, newline="") as stream:
            rows = list(csv.DictReader(stream))
        assert {row["game"] for row in rows} == {"'@$a^$"}
        assert {row["learner"] for row in rows} == {"_hidden", r"$\frac$ 50%", "'=1+1", "../up"}


def test_report_of_a_sweep_that_has_finished_nothing(tmp_path, capsys):
    made_up(tmp_path, SOLVED)
    shutil.rmtree(tmp_path / "batches")
    assert main(["report", str(tmp_path)]) == 0
    assert "0 of 6 runs are finished" in capsys.readouterr().out
