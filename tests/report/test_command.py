"""`sejax report` and its flags."""

import csv
import re
import shutil
from pathlib import Path

import pytest
from matplotlib.font_manager import fontManager

from sejax import load_results, report
from sejax.cli import main
from sejax.sweep.results import write_runs_csv
from sejax.sweep.spec import make_spec
from tests.report.made_up import NEVER, made_up
from tests.sweep.support import FORMAT_1

GRID = {(f"tree:depth={d}", f"iql:epsilon={e}"): [10 * d, NEVER] for d in (2, 3) for e in (0.1, 1)}


def pictures(folder):
    return sorted(path.stem for path in folder.glob("*.png"))


def test_each_flag_draws_a_picture_of_its_own(tmp_path):
    made_up(tmp_path, GRID)
    assert main(["report", str(tmp_path), "--against", "Depth", "--against", "epsilon"]) == 0
    assert main(["report", str(tmp_path), "--y", "Regret", "--width", "3.3"]) == 0
    assert pictures(tmp_path) == ["against-depth", "against-epsilon", "curves-regret"]
    page = re.search(rb"/MediaBox \[ 0 0 (\S+)", (tmp_path / "curves-regret.pdf").read_bytes())
    assert float(page[1]) == pytest.approx(3.3 * 72)


@pytest.mark.parametrize(
    ("style", "last"), [("LaTeX", r"\endgroup"), ("markdown", "never solved.")]
)
def test_a_table_is_all_that_is_printed(tmp_path, capsys, style, last):
    results = made_up(tmp_path, GRID)
    assert main(["report", str(tmp_path), "--table", style]) == 0
    printed = capsys.readouterr().out
    assert printed == report.format_summary(results, style.lower()) + "\n"
    assert printed.strip().endswith(last)
    assert not pictures(tmp_path)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--against", "dept"], "Did you mean 'depth'?"),
        (["--y", "regert"], "Did you mean 'regret'?"),
        (["--against", "depth", "--y", "sample"], "Did you mean 'samples'?"),
        (["--width", "600"], "in inches"),
        (["--width", "0"], "in inches"),
    ],
)
def test_bad_flags_change_nothing(tmp_path, capsys, flags, words):
    made_up(tmp_path, GRID)
    before = set(tmp_path.iterdir())
    status = main(["report", str(tmp_path), *flags])
    printed = capsys.readouterr()
    assert (status, printed.out, set(tmp_path.iterdir())) == (2, "", before)
    assert words in printed.err


def test_users_text_stays_text(tmp_path):
    labels = ["_hidden", r"$\frac$ 50%", "=1+1", "../up"]
    metrics = {"=../$x": lambda solved, episodes: episodes}
    results = made_up(
        tmp_path, {label: [10, 20] for label in labels}, game="@$a^$", metrics=metrics
    )
    (legend,) = report.draw_figure(results).legends
    assert [text.get_text() for text in legend.get_texts()] == labels
    write_runs_csv(results)
    assert main(["report", str(tmp_path), "--y", "=../$x"]) == 0
    assert (tmp_path / "curves-_..__x.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "curves-_..__x.pdf").read_bytes().startswith(b"%PDF")
    for table in ("runs.csv", "curves.csv"):
        with open(tmp_path / table, newline="") as stream:
            rows = list(csv.DictReader(stream))
        assert {row["game"] for row in rows} == {"'@$a^$"}
        assert {row["learner"] for row in rows} == {"_hidden", r"$\frac$ 50%", "'=1+1", "../up"}
    assert [row["'=../$x"] for row in rows] == [row["episodes"] for row in rows]


def test_a_letter_without_a_font_gets_one_line_of_warning(tmp_path, capsys, monkeypatch):
    bundled = [font for font in fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(fontManager, "ttflist", bundled)
    made_up(tmp_path, {"学习": [10, 20]})
    assert main(["report", str(tmp_path)]) == 0
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "font" in line)
    assert line.startswith("sejax: warning: No installed font has '习学'")


@pytest.mark.parametrize("flags", [[], ["--against", "depth", "--log-y", "--table", "latex"]])
def test_report_of_a_sweep_that_has_finished_nothing(tmp_path, capsys, flags):
    made_up(tmp_path, GRID)
    shutil.rmtree(tmp_path / "batches")
    assert main(["report", str(tmp_path), *flags]) == 0
    assert "0 of 8 runs are finished" in capsys.readouterr().out


def test_format_1_gets_its_verdicts_and_the_means_that_its_release_printed(tmp_path, capsys):
    folder = str(shutil.copytree(FORMAT_1, tmp_path / "copy"))
    assert main(["report", folder]) == 0
    printed = re.sub(r" \[.*?\]", "", capsys.readouterr().out)
    assert "NashConv at most 1e-06 of the return range" in printed
    assert {"strategic_ulcb 4/4 4/4 5 15 0 0", "iql:epsilon=0.5 4/4 0/4 9 27 0 0"} <= {
        " ".join(line.split()) for line in printed.splitlines()
    }
    ratio, *counts, _ = report.compare(*load_results(folder))
    assert (round(ratio.value, 3), counts) == (0.571, [3, 0, 0, 1])
    results = load_results(folder)
    (ax,) = report.draw_figure(results).axes
    assert (ax.get_title(), ax.get_xlabel(), len(ax.lines)) == ("Format 1", "Samples", 2)
    (ax,) = report.draw_figure(results, [{"against": "decoys"}]).axes
    assert [line.get_ydata().tolist() for line in ax.lines] == [[5], [8.75]]


def test_one_sweep_file_gives_the_figures_of_a_paper(tmp_path):
    spec, out = make_spec(Path(__file__).parents[2] / "experiments/figures.toml"), str(tmp_path)
    solved = {(a.label, b.label): [20, 30] for a in spec.games for b in spec.learners}
    made_up(tmp_path, solved, panels=spec.panels)
    assert main(["report", out]) == 0
    assert main(["report", out, "--against", "decoys", "--against", "epsilon"]) == 0
    assert pictures(tmp_path) == ["against-decoys", "against-epsilon", "curves"]
    scaling, sensitivity, regret = report.draw_figure(load_results(out)).axes
    assert scaling.lines[0].get_xdata().tolist() == [1, 4, 16]
    assert sensitivity.lines[0].get_xdata().tolist() == [0, 0.01, 0.05, 0.2, 0.5]
    assert (regret.get_xscale(), regret.get_yscale(), len(regret.lines)) == ("log", "log", 3)
