"""The manual's code runs, and its links lead somewhere."""

import json
import logging
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import pytest

import scene_unmix as su
from notebooks import berlin_files, from_page
from scene_unmix.cli import main
from scene_unmix.evaluate.synthetic import make_scene

ROOT = Path(__file__).parents[1]
SITE_ONLY = {"index.md", "contributing.md"}
MANUAL = sorted(page for page in (ROOT / "docs").glob("*.md") if page.name not in SITE_ONLY)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]


def python_blocks(page):
    found = re.findall(r"^(<!-- not run: .+ -->\n)?```python\n((?s:.*?))^```", page.read_text("utf-8"), re.M)
    return [code for exempt, code in found if not exempt]


def run_page(page):
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    for code in python_blocks(page):
        exec(compile(code, str(page), "exec"), names)
    plt.close("all")
    return names


def name_of(page):
    return page.name


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("examples"), make_scene((32, 32), bands=60, library_size=6)
    made.to_zarr(folder / "scene.zarr")
    berlin_files.make_stand_in(folder)
    su.write_library(made.library, folder / "library.csv")
    su.unmix(folder / "scene.zarr", folder / "library.csv", output=folder / "result.zarr")
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p) and p != from_page.PAGE], ids=name_of)
@pytest.mark.filterwarnings("error::scene_unmix.ConvergenceWarning")
def test_the_python_of_a_page_runs_without_complaint(page, examples, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    run_page(page)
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
    assert not [page.name for page in MANUAL if f"(docs/{page.name})" not in readme]


def test_the_tutorial_runs_on_the_stand_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    berlin_files.make_stand_in(tmp_path)
    with pytest.warns(su.ResultWarning):
        names = run_page(from_page.PAGE)
    assert names["scores"]["plots"].min() > 900 and names["scores"]["mae"].mean() < 0.08


def test_the_tutorial_says_what_the_real_files_give(real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    berlin_files.copy_public_data(real_data, tmp_path)
    with pytest.warns(su.ResultWarning) as heard:
        names = run_page(from_page.PAGE)
    said = [w.message.note.code for w in heard if w.category is su.ResultWarning]
    assert said == ["misfit"]
    text = " ".join(from_page.PAGE.read_text("utf-8").split())
    cover = 100 * names["result"]["class_cover"].to_series()
    for pattern, value, within in [
        (r"about (\d+)% are flagged", 100 * (names["lacking"]["flags"] > 0).mean(), 2),
        *((rf"([\d.]+)% {name}", share, 1) for name, share in cover.items()),
        (r"falls to ([\d.]+) points", 100 * su.assess(names["corrected"])["mae"].mean(), 0.2),
        (r"mean error is ([\d.]+) points", 100 * names["scores"]["mae"].mean(), 0.2),
        (r"about (\d+) too low", -100 * names["scores"]["bias"]["impervious"], 1),
    ]:
        assert float(re.search(pattern, text)[1]) == pytest.approx(float(value), abs=within), pattern


@pytest.mark.parametrize("file", from_page.TUTORIALS, ids=name_of)
def test_a_tutorials_notebook_is_its_page(file):
    made = from_page.notebook(*from_page.TUTORIALS[file])
    assert nbformat.read(file, 4) == made, "run python notebooks/from_page.py"


def test_every_public_name_is_in_the_manual_and_the_reference():
    page, reference = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "reference.rst"))
    names = {*su.__all__, *(f"plot.{name}" for name in su.plot.__all__)} - {"plot"}
    assert not [name for name in names if not re.search(rf"`(su\.)?{name}\b", page)]
    listed = set(re.findall(r"auto(?:function|class):: (?:scene_unmix::)?(\S+)", reference))
    assert listed == names - {"__version__", *vars(su.errors)}
    released = json.loads((ROOT / "tests/released/0.1.0.json").read_text("utf-8"))["names"]
    for module, name in (path.removeprefix("scene_unmix.").split(":") for path in released):
        if module not in ("scene_unmix", "errors"):
            assert re.search(rf"^\| `{module}` \|.*`{name.partition('.')[0]}`", page, re.M), name
