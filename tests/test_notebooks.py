"""The notebooks run, their stored outputs are fit to read, and the runner notices when not."""

import runpy
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

ROOT = Path(__file__).parents[1]
RUNNER = runpy.run_path(str(ROOT / "scripts" / "run_notebooks.py"))
each_notebook = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)


@each_notebook
@pytest.mark.slow
def test_every_cell_runs(path):
    before = path.read_bytes()
    assert RUNNER["run"](path, quick=True, seconds=1200)
    assert path.read_bytes() == before


@each_notebook
def test_stored_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert list(RUNNER["problems"](notebook)) == []
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@each_notebook
def test_handouts_have_exercises_and_no_solutions(path):
    cells = nbformat.read(path, as_version=4).cells
    first = next(index for index, cell in enumerate(cells) if "## Solutions" in cell.source)
    tagged = ["solution" in cell.metadata.get("tags", []) for cell in cells]
    assert tagged == [index >= first for index in range(len(cells))]
    assert any("## Exercises" in cell.source for cell in cells[:first])
    assert path.name in (path.parent / "README.md").read_text(encoding="utf-8")


def printing(text, tags=()):
    cell = new_code_cell(execution_count=1, outputs=[new_output("stream", text=text)])
    cell.metadata["tags"] = list(tags)
    return new_notebook(cells=[cell])


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("There was 1 divergence after tuning.", "a convergence warning"),
        ("The rhat statistic is larger than 1.01 for some parameters.", "a convergence warning"),
        ("The effective sample size per chain is smaller than 100", "a convergence warning"),
        ("ConvergenceWarning: The chains disagree", "a convergence warning"),
        ("Saved in /home/someone/fit", "a path"),
        ("Elapsed 0:00:12", "a time"),
        ("━━━━ 100%", "a progress bar"),
        pytest.param("x" * 500_000, "bytes", id="large"),
    ],
)
def test_unfit_outputs_are_found(text, problem):
    [found] = RUNNER["problems"](printing(text))
    assert problem in found
    in_lesson = list(RUNNER["problems"](printing(text, ["convergence-lesson"])))
    assert bool(in_lesson) == (problem != "a convergence warning")


@pytest.mark.parametrize(
    ("code", "passes"),
    [("6 * 7", True), ("1 / 0", False), ("print('There were 3 divergences after tuning.')", False)],
)
@pytest.mark.slow
def test_only_a_passing_notebook_is_written(tmp_path, code, passes):
    path = tmp_path / "small.ipynb"
    nbformat.write(new_notebook(cells=[new_code_cell(code)]), path)
    assert RUNNER["run"](path, quick=False, seconds=300) == passes
    assert bool(nbformat.read(path, as_version=4).cells[0].outputs) == passes


@pytest.mark.slow
def test_figures_are_stored_whatever_backend_the_shell_names(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    path = tmp_path / "figure.ipynb"
    cell = new_code_cell("import matplotlib.pyplot as plt\nplt.plot([0, 1]);")
    nbformat.write(new_notebook(cells=[cell]), path)
    assert RUNNER["run"](path, quick=False, seconds=300)
    outputs = nbformat.read(path, as_version=4).cells[0].outputs
    assert any("image/png" in output.get("data", {}) for output in outputs)
