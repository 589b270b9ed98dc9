"""The manual's code runs, and its links lead somewhere."""

import logging
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.io.libraries.writer import write_library

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    found = re.findall(r"^(<!-- not run: .+ -->\n)?```python\n((?s:.*?))^```", page.read_text("utf-8"), re.M)
    return [code for exempt, code in found if not exempt]


def name_of(page):
    return page.name


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("examples"), make_scene((32, 32), bands=60, library_size=6)
    made.to_zarr(folder / "scene.zarr")
    write_library(made.library, folder / "library.csv")
    su.unmix(folder / "scene.zarr", folder / "library.csv", output=folder / "result.zarr")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
@pytest.mark.filterwarnings("error::scene_unmix.ConvergenceWarning")
def test_the_python_of_a_page_runs_without_complaint(page, examples, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    for code in python_blocks(page):
        exec(compile(code, str(page), "exec"), names)
    plt.close("all")
    ours = [record for record in caplog.records if record.name.startswith("scene_unmix")]
    assert not [record.getMessage() for record in ours if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_commands_and_their_flags_exist(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for line in re.findall(r"^scene-unmix ([a-z]+ .*)", "\n".join(text.split("```")[1::2]), re.M):
        name, *words = shlex.split(re.sub(r"[][]", "", line), comments=True)
        flags = {flag for option in main.get_command(None, name).params for flag in option.opts}
        assert {word.partition("=")[0] for word in words if word.startswith("-")} <= flags, line


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]
