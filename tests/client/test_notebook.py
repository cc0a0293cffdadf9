"""The shipped notebook, in a real kernel."""

import nbformat
from nbclient import NotebookClient

from tests.support.processes import PATIENCE, ROOT

# The shop's expected profit from what the treated were sent, beside what the read-out measured.
COMPARISON = """
sent = told.filter(~pl.col("holdout"))
who = np.searchsorted(EMAILS, sent.filter(pl.col("effort") > 0)["customer"].to_list())
truth = (MARGIN * LIFT * RATES[who] * BASKET - POSTCARD).sum() / len(sent)
profit = readout["result"]["arms"][0]["profit"]
print(profit["low"], truth, profit["high"])
"""


def test_the_notebook_goes_from_exports_to_a_read_out(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(ROOT / "examples" / "exports_to_readout.ipynb", as_version=4)
    nbformat.validate(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell(COMPARISON))

    NotebookClient(notebook, timeout=PATIENCE, startup_timeout=PATIENCE).execute(cwd=tmp_path)

    *outputs, comparison = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}).get("text/html", "") for output in outputs]
    low, truth, high = map(float, comparison.text.split())
    assert sum(html.startswith("<iframe") for html in shown) == 2
    assert sum('class="dataframe"' in html for html in shown) == 3
    assert 0 < low < truth < high
