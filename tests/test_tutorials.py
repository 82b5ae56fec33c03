import json
import re
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure

FOLDER = Path(__file__).resolve().parents[1] / "tutorials"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"), key=lambda path: int(path.name.split("-")[0]))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def run(path, tmp_path, monkeypatch):
    """It runs in this process, since a kernel would spend longer on its imports than on the notebook."""
    monkeypatch.setenv("DCTO_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    namespace, figures, make = {"__name__": "tutorial"}, [], Figure.__init__
    monkeypatch.setattr(Figure, "__init__", lambda self, *a, **k: figures.append(self) or make(self, *a, **k))
    for cell in code_cells(path):
        exec(compile("".join(cell["source"]), path.name, "exec"), namespace)
    return figures


def test_the_index_lists_them_all():
    listed = re.findall(r"\((\S+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert listed == [path.name for path in NOTEBOOKS]
    assert len(listed) == 11


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
@each_notebook
def test_it_runs_in_quick_mode(path, tmp_path, monkeypatch):
    figures = run(path, tmp_path, monkeypatch)
    assert figures and all(any(axes.has_data() for axes in figure.axes) for figure in figures)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@each_notebook
def test_it_runs_on_a_gpu(path, tmp_path, monkeypatch):
    monkeypatch.setattr("dcto_torch.inference.settings._DEFAULT_DEVICE", "cuda")
    figures = run(path, tmp_path, monkeypatch)
    assert figures and all(any(axes.has_data() for axes in figure.axes) for figure in figures)


@each_notebook
def test_the_saved_copy_holds_one_clean_run(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        text = "".join([*output.get("text", ""), *output.get("data", {}).get("text/plain", "")])
        assert output["output_type"] != "error" and output.get("name") != "stderr", text
        assert not re.search(r"/(tmp|home|Users)/|site-packages|\r", text)
