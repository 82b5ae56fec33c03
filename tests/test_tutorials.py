import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure

nbformat = pytest.importorskip("nbformat")

FOLDER = Path(__file__).resolve().parents[1] / "tutorials"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def has_a_figure(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_index_lists_them_all():
    listed = re.findall(r"\((\S+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert listed == [path.name for path in NOTEBOOKS]
    assert len(listed) == 9


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
@each_notebook
def test_it_runs_in_quick_mode(path, tmp_path, monkeypatch):
    """It runs in this process, since a kernel would spend longer on its imports than on the notebook."""
    monkeypatch.setenv("DCTO_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    namespace, figures, make = {"__name__": "tutorial"}, [], Figure.__init__
    monkeypatch.setattr(Figure, "__init__", lambda self, *a, **k: figures.append(self) or make(self, *a, **k))
    for cell in code_cells(nbformat.read(path, as_version=4)):
        exec(compile(cell.source, path.name, "exec"), namespace)
    assert figures and all(any(axes.has_data() for axes in figure.axes) for figure in figures)


@each_notebook
def test_the_saved_copy_holds_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert has_a_figure(notebook)
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr", output.text
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"/(tmp|home|Users)/|site-packages|\r", text)
