"""femfg in a real kernel."""

import nbformat
from nbclient import NotebookClient

from tests.support import ENV, ROOT


def execute(notebook, folder):
    """Run the cells, and return the messages that the kernel sent."""
    messages = []

    class Client(NotebookClient):
        def process_message(self, message, *arguments):
            messages.append(message)
            return super().process_message(message, *arguments)

    Client(notebook, timeout=400, kernel_name="python3").execute(cwd=folder, env=ENV)
    return messages


def test_progress_is_rewritten_in_place_and_a_solution_shows_itself(tmp_path):
    sources = [
        "import femfg\nfrom tests.support import GAME, SMALL\nsolved = femfg.solve(GAME, *SMALL)",
        "solved",
        "solved.plot()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    updates = [
        message["content"]["data"]["text/plain"]
        for message in execute(notebook, tmp_path)
        if message["msg_type"] == "update_display_data"
    ]
    (line,), (card,), (figure,) = (cell.outputs for cell in notebook.cells)
    assert any(text.startswith("iteration   1") for text in updates)
    assert line.data == {"text/plain": ""}
    assert "The game was solved in" in card.data["text/html"]
    assert "data:image/png" in card.data["text/html"] and "image/png" in figure.data


def test_the_notebook_goes_from_tracks_to_error_bars(tmp_path):
    notebook = nbformat.read(ROOT / "demos" / "bottleneck.ipynb", as_version=4)
    notebook.cells[1].source = "QUICK = True"
    execute(notebook, tmp_path)
    printed = "".join(out.get("text", "") for c in notebook.cells for out in c.get("outputs", []))
    assert "The gate is costlier in 100% of the draws." in printed
    assert (tmp_path / "bottleneck" / "results" / "report.html").exists()
