"""One HTML page about a result, which needs no other file and no network."""

import base64
import hashlib
import os
import warnings
from importlib.resources import files
from pathlib import Path
from types import ModuleType
from typing import Any

from scene_unmix.core.extras import require
from scene_unmix.core.files import local_output, refuse_inputs, staged
from scene_unmix.core.notes import Level
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.reference.assessment import compare, has_own_plots, scores
from scene_unmix.result.colours import Colours
from scene_unmix.result.cover import cover_colours, cover_of, covers_of
from scene_unmix.result.edits import restated
from scene_unmix.result.schema import REPORTED
from scene_unmix.result.source import AnyResult, view_of
from scene_unmix.result.view import Result
from scene_unmix.view.checks import checks
from scene_unmix.view.materials import found
from scene_unmix.view.observed import scene_of
from scene_unmix.view.plots.fit import draw_agreement
from scene_unmix.view.plots.style import date_of, one_date
from scene_unmix.view.report import tables
from scene_unmix.view.report.pictures import choose_examples, draw, readout, scene_pictures, series_pictures

_SIGNATURE = '<meta name="generator" content="scene-unmix report">'
_PARTS = "page.html", "pointing.js"


def write_report(
    result: AnyResult,
    path: str | os.PathLike[str],
    scene: Any = None,
    overwrite: bool = False,
    *,
    colours: Colours | None = None,
    reference: Any = None,
) -> Path:
    """Write one HTML page that shows a result and says how far to trust it.

    It replaces an earlier report at `path`, and any other file only with `overwrite`.
    `scene` is the scene that was unmixed. By default it is reopened, if it is a local file that still exists.
    `colours` sets those of classes, such as {"water": "navy"}.
    `reference` is plots or a finer map to assess the cover by, as for `assess`. A result that was made with a
    reference shows its cross-validated scores without it.
    """
    style = require("matplotlib.style", "plot", "The report")
    jinja = require("jinja2", "plot", "The report")
    result, path = view_of(result), local_output(path)
    if lacking := [name for name in REPORTED if name not in result.dataset]:
        raise InputError(
            f"The report needs the whole result, and this lacks {', '.join(lacking)}: mask or clip all of it"
        )
    if path.is_dir():
        raise OutputExistsError(f"{path} is a folder: name a file, such as {path / 'report.html'}")
    refuse_inputs([path], [result.attributes.scene_source, result.attributes.library_source])
    with staged([path], overwrite or _is_report(path)) as scratch:
        page = _page(restated(result), scene, reference, colours, style, jinja)
        (scratch / path.name).write_text(page, "utf-8", errors="replace")
    return path


def _page(
    whole: Result, scene: Any, reference: Any, colours: Colours | None, style: ModuleType, jinja: ModuleType
) -> str:
    """Of a series, the page shows the cover through time and then the clearest date as a scene."""
    compared = compare(whole, reference) if reference is not None or has_own_plots(whole) else None
    palette, result = cover_colours(whole, colours), one_date(whole)
    total, covers = covers_of(whole)
    cube, cover = scene_of(result, scene), cover_of(result) if whole.is_series else total
    examples = choose_examples(result) if cover.with_data else None
    with style.context("default"), warnings.catch_warnings():
        # The tables spell out in the browser's fonts any name that Matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        pictures = scene_pictures(result, cube, examples, colours) if examples else {}
        pictures |= series_pictures(whole, scene, colours) if examples and whole.is_series else {}
        if compared and len(compared.true):
            pictures["agreement"] = draw(draw_agreement, compared, palette)
    notes = checks(whole, total)
    template, script = (files(__package__).joinpath(name).read_text("utf-8") for name in _PARTS)
    page = jinja.Template(template, autoescape=True, trim_blocks=True, undefined=jinja.StrictUndefined)
    return page.render(
        name=Path(str(whole.attributes.scene_source)).name,
        headlines=tables.headlines(whole, total),
        doubts=[note for note in notes if note.level == Level.DOUBT],
        remarks=[note for note in notes if note.level != Level.DOUBT],
        known_errors=[note.text for note in notes if note.code == "known_error"],
        dates=tables.date_rows(whole, total, covers) if whole.is_series else None,
        date=date_of(result),
        result=result,
        has_scene=cube is not None,
        areas=tables.area_rows(cover, palette),
        whole=cover.area_text(cover.extent),
        assessment=compared and tables.assessment_rows(scores(compared)),
        assessment_notes=compared and compared.notes.texts,
        cross_validated=reference is None,
        confusion=tables.confusion_rows(result, cover),
        spectra=tables.spectrum_rows(result),
        spectrum_count=len(found(result)),
        fit=tables.fit_rows(result, examples),
        noise=tables.noise_rows(result),
        settings=tables.setting_rows(result),
        pictures=pictures,
        readout=readout(result, palette) if examples else None,
        script=script,
        # The page lets no script run but this one.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _SIGNATURE.encode() in file.read(512)
