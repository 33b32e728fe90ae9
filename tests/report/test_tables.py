"""What the tables say, in each of their forms."""

import re
import shutil
import subprocess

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
    for learner, count, episode in ("steady", 2, "20"), ("wobbly", 2, "50"), ("lost", 0, "> 100"):
        row = dict(zip(cells(summary, "learner"), cells(summary, learner), strict=True))
        assert (row["solved"], row["episodes to solve"]) == ("2/2", "20")
        assert (row["stayed solved"], row["stayed solved from"]) == (f"{count}/2", episode)


def test_summary_says_so_if_no_run_relapsed(tmp_path):
    summary = report.format_summary(made_up(tmp_path, {"a": [20, NEVER]}))
    assert "Every run that solved stayed solved" in summary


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
    assert cells(summary, "a ")[1:4] == ["1/2, 1 withheld", "0/2", "20"]
    comparison = report.compare(results["g", "a"], results["g", "b"])
    assert (comparison.ratio.value, *comparison[1:]) == (2, 0, 1, 0, 1, (0, 0))


def test_a_void_certificate_is_marked_in_the_table_itself(tmp_path):
    results = made_up(tmp_path, {"a": [20], "b": [20]}, caveats={"a": "No proof.", "b": None})
    summary = report.format_summary(results)
    assert (cells(summary, "a ")[2], cells(summary, "b ")[2]) == ("1/1, void", "1/1")
    assert r"1/1\\ \scriptsize void" in report.format_summary(results, "latex")


def test_metrics_have_a_column_and_digits_enough_for_their_interval(tmp_path):
    metrics = {"offset": lambda solved, episodes: 100 + solved / 1000}
    summary = report.format_summary(made_up(tmp_path, {"a": [10, 50]}, metrics=metrics))
    assert cells(summary, "learner")[-1] == "final offset"
    assert cells(summary, "a ")[-1] == "100.03 [100.01, 100.05]"


def test_cross_play_has_max_in_the_rows(tmp_path, monkeypatch):
    results = made_up(tmp_path, {"a": [10, 10], "b": [10, 10]})
    returns = np.array([[[0, 0], [0.25, 0.75]], [[-1, np.nan], [np.nan, np.nan]]])[..., None]
    monkeypatch.setattr(results, "cross_play", lambda game: returns)
    table = report.format_cross_play(results)
    assert cells(table, "(1)") == ["(1) a", "0", "0.5 [0.25, 0.75]"]
    assert cells(table, "(2)") == ["(2) b", "-1", "none"]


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
    row = [AWKWARD[0], Number("-1.5e-07"), Number("58", ("15", "100"), ">")]
    table = render([Section("g_1", ["name", "a", "b"], [row])], ["A note."], "latex")
    assert table.startswith("% A note.\n")
    assert r"\textit{g\_1}" in table
    assert r"a\_b \% c \& \$d\$ \#1 & $-1.5{\times}10^{-7}$ & " in table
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
