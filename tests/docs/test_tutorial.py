import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT


@pytest.fixture
def notebook():
    return nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)


def test_it_is_stored_without_outputs_and_imports_only_the_public_interface(notebook):
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert not any(re.search(r"(from|import) bihemi\.", cell.source) for cell in notebook.cells)


@pytest.mark.slow
def test_it_runs_and_its_model_beats_the_class_prior(notebook, tmp_path):
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    model, prior = map(float, re.findall(r"KL of the [a-z ]+: +([\d.]+)", printed))
    assert model < 0.8 * prior
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert "burden" in printed and "mine.csv: its predictions are read from pred_seizure" in printed
