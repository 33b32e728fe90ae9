"""What the tables say, in each of their forms."""

import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sejax import report
from sejax.report.tables import Number, Section, render
from tests.report.made_up import NEVER, made_up
from tests.sweep.support import QUICK

AWKWARD = ["a_b % c & $d$ #1", r"[x] {y} \z ~^", "*<|>--'' \"q\" !`", "ε=1e-3, é", "new\nline"]


def cells(table, label):
    (row,) = (line for line in table.splitlines() if line.strip().startswith(label))
    return re.split(r"  +", row.strip())


def test_summary_shows_from_when_runs_stayed_solved(tmp_path):
    solved = {"steady": [20, 20], "wobbly": [20, 20], "lost": [20, 20]}
    stayed = {"wobbly": [50, 50], "lost": [NEVER, NEVER]}
    summary = report.format_summary(made_up(tmp_path, solved, stayed=stayed))
    for learner, count, episode in (
        ("steady", 2, "20 [11, 20]"),
        ("wobbly", 2, "50 [41, 50]"),
        ("lost", 0, "> 100"),
    ):
        row = dict(zip(cells(summary, "learner"), cells(summary, learner), strict=True))
        assert (row["solved"], row["episodes to solve"]) == ("2/2", "20 [11, 20]")
        assert (row["stayed solved"], row["stayed solved from"]) == (f"{count}/2", episode)


def test_a_default_table_has_medians_the_share_solved_and_the_plain_mean(tmp_path):
    metrics = {"m": lambda solved, _: solved / 10}
    solved = {"a": [10, 20, 30, 40, 50, 60, 70, 80, NEVER]}
    summary = report.format_summary(made_up(tmp_path, solved, metrics=metrics, regret=True))
    assert dict(zip(cells(summary, "learner"), cells(summary, "a "), strict=True)) == {
        "learner": "a",
        "solved": "8/9",
        "certified": "0/9",
        "episodes to solve": "50 [11, 80]",
        "samples to solve": "150 [31, 240]",
        "final NashConv": "0",
        "mean final NashConv": "0.111",
        "final cumulative NashConv": "40.0 [10.0, 70.0]",
        "final m": "5.00 [2.00, 8.00]",
    }
    assert "Medians over instances, each with its 95% interval" in summary


@pytest.mark.parametrize(
    ("counts", "words"),
    [((5, 2), "its range. A 95% interval needs 6"), ((6, 5), "below 6 values its range")],
)
def test_a_range_is_not_called_an_interval(tmp_path, counts, words):
    solved = {name: [10, 50, 20, 30, 40, 60][:n] for name, n in zip("ab", counts, strict=True)}
    results = made_up(tmp_path, solved)
    assert words in report.format_summary(results)
    assert "range" in report.plot_curves(results).get_legend().get_title().get_text()


def test_a_default_table_has_three_lines_of_notes_at_most(tmp_path):
    """These runs are few, skewed, rough, censored, relapsed, failed, misled and unfinished."""
    solved = {"a": [10] * 7 + [90], "b": [NEVER, NEVER, 20], "c": [20, 30]}
    troubles = {"stayed": {"c": [50, NEVER]}, "failed": {"b": [0]}, "misled": ["a"]}
    results = made_up(tmp_path, solved, caveats={"a": "No proof.", "c": None}, **troubles)
    results["g", "a"].finished[0] = False
    for table in report.format_summary, report.format_comparisons:
        notes = table(results).rpartition("\n\n")[2].splitlines()
        assert len(notes) == 3
        assert notes == [x[2:] for x in table(results, "latex").splitlines() if x[0] == "%"]


def test_what_format_1_cannot_tell_is_neither_a_relapse_nor_censored(tmp_path):
    results = made_up(tmp_path, {"a": [20, 40]})
    runs = results["g", "a"]
    runs.stayed_solved_episode[1] = np.nan
    runs.outcomes = tuple(name for name in runs.outcomes if "stayed" not in name)
    summary = report.format_summary(results)
    assert "stayed" not in summary and ">" not in summary
    with pytest.raises(ValueError, match="new folder"):
        report.time_to_solve(runs, stayed=True)


def test_a_withheld_verdict_is_neither_solved_nor_censored(tmp_path):
    results = made_up(tmp_path, {"a": [20, NEVER], "b": [10, 10]}, withheld={"a": [False, True]})
    summary = report.format_summary(results)
    assert cells(summary, "a ")[1:4] == ["1/2, 1 withheld", "0/2", "20 [11, 20], 1 of 2 runs"]
    comparison = report.compare(results["g", "a"], results["g", "b"])
    assert (comparison.ratio.value, *comparison[1:]) == (2, 0, 1, 0, 1, (0, 0))


def test_the_table_says_where_there_is_no_proof_and_counts_misleading_gaps(tmp_path):
    solved = {name: [10, 20, NEVER] for name in "abc"}
    caveats = {"a": "No proof.", "b": None, "c": None}
    results = made_up(tmp_path, solved, caveats=caveats, misled=["a", "b"])
    summary = report.format_summary(results)
    assert cells(summary, "learner")[2:4] == ["certified", "gap closed on a wrong policy"]
    assert [cells(summary, f"{name} ")[2:4] for name in "abc"] == [
        ["no proof", "2/3"],
        ["1/3", "2/3"],
        ["2/3", "0/3"],
    ]
    assert "wrong" not in report.format_summary(results.select(learners="c"))


def test_metrics_have_a_column_and_digits_enough_for_their_interval(tmp_path):
    metrics = {"offset": lambda solved, episodes: 100 + solved / 1000}
    summary = report.format_summary(made_up(tmp_path, {"a": [10, 30, 50]}, metrics=metrics))
    assert cells(summary, "learner")[-1] == "final offset"
    assert cells(summary, "a ")[-1] == "100.03 [100.01, 100.05]"


def test_cross_play_has_max_in_the_rows_and_one_set_of_instances(tmp_path, monkeypatch):
    results = made_up(tmp_path, {"a": [10, 10, 10], "b": [10, 10]})
    results["g", "a"].finished[2] = False
    returns = np.array([[[1, 1, 7], [0.25, 0.25, np.nan]], [[-1, -1, np.nan], [0, 0, np.nan]]])
    monkeypatch.setattr(results, "cross_play", lambda game: returns[..., None])
    table = report.format_cross_play(results)
    assert cells(table, "(1)") == ["(1) a", "1", "0.25"]
    assert cells(table, "(2)") == ["(2) b", "-1", "0"]
    assert "cross-play of 2 runs on 2 instances" in table
    assert "partial: 4 of 5" in table


def test_a_cell_says_how_many_runs_it_rests_on(tmp_path):
    metrics = {
        "rare": lambda solved, _: np.where(solved == 10, 3, np.nan),
        "huge": lambda solved, _: np.where(solved == 10, np.inf, 1),
    }
    solved = {"a": [10, 20, 20, 20, 20, 20], "b": [60, NEVER, 60]}
    results = made_up(tmp_path, solved, metrics=metrics, failed={"b": [1]})
    with warnings.catch_warnings(action="error"):
        summary = report.format_summary(
            results, columns="solved,episodes,nash_conv,rare,huge,mean_huge"
        )
        report.draw_figure(results)
    assert cells(summary, "a ")[-3:] == ["3, 1 of 6 runs", "1.00 [1.00, inf]", "inf"]
    assert cells(summary, "b ")[1:4] == [
        "2/3, 1 failed",
        "60 [51, 60], 2 of 3 runs",
        "0, 2 of 3 runs",
    ]


def test_a_column_has_one_style():
    def column(*estimates):
        rows = [["x", Number(report.Estimate(*estimate))] for estimate in estimates]
        lines = render([Section("g", ["", ""], rows)], [], "text").splitlines()[2:]
        return [line.strip(" x") for line in lines if line]

    assert column((772, 520, 1052), (1757, 1313, 2225)) == [
        "772 [520, 1,052]",
        "1,757 [1,313, 2,225]",
    ]
    assert column((0.5, 0.25, 0.75), (3e-8, 0, 7e-8)) == [
        "5.00e-01 [2.50e-01, 7.50e-01]",
        "3.00e-08 [0, 7.00e-08]",
    ]


def test_a_median_of_0_with_a_tiny_interval_has_a_power_of_ten():
    section = Section("", ["name", "value"], [["a", Number(report.Estimate(0, 0, 4e-13))]])
    assert "0 [0, 4.00e-13]" in render([section], [], "text")


def test_columns_and_a_baseline(tmp_path):
    results = made_up(tmp_path, {"iql": [40], "iql:epsilon=1": [80], "nash_vi": [10]})
    summary = report.format_summary(results, columns=["Final NashConv", "ratio"], baseline="iql")
    assert cells(summary, "learner")[1:] == ["final NashConv", "episodes over the baseline's"]
    assert [cells(summary, label)[2] for label in ("iql ", "iql:", "nash_vi")] == [
        "1",
        "2.00 [1.77, 2.58]",  # from 71 / 40 to 80 / 31
        "0.250 [0.025, 0.323]",
    ]
    comparisons = report.format_comparisons(results, baseline="nash_vi")
    assert [cells(comparisons, label)[1:3] for label in ("iql ", "iql:")] == [
        ["nash_vi", "4.00 [3.10, 40.00]"],
        ["nash_vi", "8.00 [7.10, 80.00]"],
    ]
    for options, message in [
        ({"columns": "solved,episods"}, "Did you mean 'episodes'"),
        ({"columns": "ratio"}, "needs a baseline"),
        ({"baseline": "ulcb"}, "Choices: iql"),
    ]:
        with pytest.raises(ValueError, match=message):
            report.format_summary(results, **options)


def test_every_table_and_plot_of_times_states_its_threshold(tmp_path):
    results = made_up(tmp_path, {"iql:epsilon=0.1": [40], "iql:epsilon=1": [80]})
    threshold = "NashConv at most 1e-06"
    for table in report.format_summary, report.format_comparisons:
        assert threshold in table(results) and threshold in table(results, "markdown")
        typeset_lines = [line for line in table(results, "latex").splitlines() if line[0] != "%"]
        assert threshold in "".join(typeset_lines) and "IQL, epsilon=1" in "".join(typeset_lines)
    title = report.plot_against(results, "epsilon").get_legend().get_title().get_text()
    assert threshold in title.replace("\n", " ")


def test_columns_line_up_beside_wide_characters():
    table = render([Section("g", ["name", "n"], [["学习", "1"], ["abcde", "2"]])], [], "text")
    assert table.splitlines()[2:4] == ["  学习   1", "  abcde  2"]


@QUICK
@given(st.text(st.sampled_from("ab |\\`*_<>[]&$#~"), min_size=1).map(str.strip))
def test_markdown_gives_back_any_label_in_one_cell(label):
    table = render([Section("g", ["name", "n"], [[label, Number("1")]])], [], "markdown")
    first, second = re.findall(r"\|((?:\\.|[^\\|`*_<>[\]&$#~])*)(?=\|)", table.splitlines()[4])
    assert (re.sub(r"\\(.)", r"\1", first.strip()), second.strip()) == (label, "1")


def test_latex_escapes_labels_and_sets_numbers():
    row = [
        AWKWARD[0],
        Number(report.Estimate(-1.5e-7, np.nan, np.nan)),
        Number(report.Estimate(58, 15, 100), ">", is_count=True),
    ]
    table = render([Section("g_1", ["name", "a", "b"], [row])], ["A note."], "latex")
    assert table.startswith("% A note.\n")
    assert r"\textit{g\_1}" in table
    assert r"a\_b \% c \& \$d\$ \#1 & $-1.50{\times}10^{-7}$ & " in table
    assert r"$>$\,58\\ \scriptsize [15, 100]" in table


def test_latex_warns_of_letters_that_it_may_lack(tmp_path):
    with pytest.warns(UserWarning, match="XeLaTeX"):
        assert "学习" in report.format_summary(made_up(tmp_path, {"学习": [10]}), "latex")


def typeset(folder, *body):
    """pdfLaTeX's log of a page with margins of one inch."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs TeX")
    start = r"\documentclass{article}\textwidth=6.5in\parindent=0pt\begin{document}"
    (folder / "paper.tex").write_text("\n".join([start, *body, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log
    return log


def test_latex_with_every_column_fits_a_page(tmp_path):
    label = "strategic_ulcb:ties=persistent"
    results = made_up(tmp_path, {label: [10, NEVER]}, stayed={label: [40, NEVER]}, regret=True)
    assert "Overfull" not in typeset(tmp_path, report.format_summary(results, "latex"))


def test_latex_compiles_without_a_package(tmp_path):
    labels = [*AWKWARD, "".join(map(chr, range(33, 127))), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ±≤≥∞"]
    solved = {(game, label): [10, NEVER] for game in AWKWARD[:2] for label in labels}
    results = made_up(tmp_path, solved)
    tables = (form(results, "latex") for form in (report.format_summary, report.format_comparisons))
    assert "Output written" in typeset(tmp_path, *tables)


def test_a_ratio_that_unsolved_runs_leave_open_says_so(tmp_path):
    results = made_up(tmp_path, {"iql": [NEVER] * 2, "nash_vi": [NEVER] * 2, "v": [10, 20]})
    summary = report.format_summary(results, columns="ratio", baseline="iql")
    assert [cells(summary, x)[1] for x in ("nash_vi", "v ")] == ["unknown", "< 0.150 [0, 0.200]"]
    assert "A > or < marks a bound" in summary
    assert r"$>$\,56\\ \scriptsize [11, $\infty$]" in report.format_summary(
        made_up(tmp_path / "half", {"a": [20, NEVER]}), "latex"
    )
