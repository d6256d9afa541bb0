"""femfg in a real kernel."""

import nbformat
from nbclient import NotebookClient

from tests.support import ENV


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
