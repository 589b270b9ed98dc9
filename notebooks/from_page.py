"""Make the tutorials' notebooks from their pages: python notebooks/from_page.py"""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
NOTEBOOK = Path(__file__).with_name("0-tutorial.ipynb")
SET_UP = """\
import os
import tempfile
from pathlib import Path

from berlin_files import gather

home, scratch = Path.cwd(), tempfile.TemporaryDirectory()
print(gather(Path(scratch.name)))  # the downloads, if they are in a folder `berlin` beside this notebook
os.chdir(scratch.name)"""
SERIES_SET_UP = """\
import os
import tempfile
from pathlib import Path

home, scratch = Path.cwd(), tempfile.TemporaryDirectory()
os.chdir(scratch.name)"""
TUTORIALS = {
    NOTEBOOK: (PAGE, SET_UP),
    NOTEBOOK.with_name("4-series.ipynb"): (PAGE.with_name("tutorial-series.md"), SERIES_SET_UP),
}
TIDY_UP = """\
os.chdir(home)
scratch.cleanup()  # Copy out first whatever you want to keep."""


def notebook(page: Path = PAGE, set_up: str = SET_UP) -> nbformat.NotebookNode:
    """A block that the page marks as not run stays text."""
    parts = re.split(r"(?<!-->\n)^```python\n((?s:.*?))\n```$", page.read_text("utf-8"), flags=re.M)
    cells = [
        new_code_cell(part)
        if index % 2
        else new_markdown_cell(re.sub(r"\]\((?!http|#)", "](../docs/", part).strip())
        for index, part in enumerate(parts)
        if part.strip()
    ]
    cells = [cells[0], new_code_cell(set_up), *cells[1:], new_code_cell(TIDY_UP)]
    for index, cell in enumerate(cells):
        cell.id = f"cell-{index}"
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return new_notebook(cells=cells, metadata={"kernelspec": kernel, "language_info": {"name": "python"}})


if __name__ == "__main__":
    for file, parts in TUTORIALS.items():
        nbformat.write(notebook(*parts), file)
