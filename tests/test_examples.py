"""The notebooks run, at a reduced size, and so does the code in the README and the docs."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import sejax

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.slow)
        for page in filter(blocks, PAGES)
    ],
)
def test_code_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    module = type(sys)("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), vars(module))
    assert "sejax" in vars(module) or "nash" in vars(module)


@pytest.mark.slow
def test_the_tuning_guide_from_its_first_command_to_its_last(tmp_path):
    text = (ROOT / "docs/how-to/tuning.md").read_text()
    found = re.findall(r"^```(toml|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    shutil.copy(ROOT / "examples/guard.py", tmp_path)
    (tmp_path / "tune.toml").write_text(found[0][1])
    script = f'sejax() {{ "{sys.executable}" -m sejax "$@"; }}\n' + "".join(x for _, x in found[1:])
    subprocess.run(["bash", "-euo", "pipefail", "-c", script], cwd=tmp_path, check=True)

    tuning, fresh = (sejax.load_results(tmp_path / name) for name in ("tuning", "tuning-fresh"))
    assert (len(tuning.learners), fresh.games) == (8, ("Guard and thief",))
    assert fresh.learners[:2] == tuning.best().learners
    assert fresh.array("finished").sum() == 3 * 30
    assert not np.isin(next(iter(fresh)).spread, next(iter(tuning)).spread).any()
    assert "Strategic ULCB (bonus=" in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "tuning-fresh/curves.pdf").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "commit notebooks with their outputs"

    (tmp_path / "notebooks").mkdir()
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    client = nbclient.NotebookClient(notebook, timeout=600)
    client.execute(cwd=tmp_path / "notebooks", env=os.environ | {"SEJAX_SMALL_NOTEBOOKS": "1"})
    assert any("image/png" in out.get("data", ()) for cell in cells for out in cell.outputs)


def example(name):
    return runpy.run_path(f"{ROOT}/examples/{name}.py")


@pytest.mark.slow
def test_policy_optimisation_solves_soccer():
    soccer = sejax.games.soccer()
    assert sejax.nash_conv(soccer, example("policy_optimisation")["optimise"](soccer)) < 0.05


@pytest.mark.slow
def test_an_empirical_games_error_falls_with_the_root_of_its_samples():
    few, many = map(example("empirical_game")["mean_error"], (100, 10_000))
    assert 7 < few / many < 20


@pytest.mark.slow
def test_reward_design_finds_the_exact_bonus():
    # With a bonus b, max plays rock with probability 3 / (9 + 3 b).
    assert example("reward_design")["design"](0.4) == pytest.approx(-0.5, abs=1e-3)
