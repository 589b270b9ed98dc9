"""Draws the report's pictures and fills in its page."""

import base64
import io
import os
import warnings
from importlib.resources import files
from pathlib import Path
from types import ModuleType
from typing import Any

import xarray as xr

from scene_unmix.errors import OutputExistsError
from scene_unmix.evaluate import plots
from scene_unmix.evaluate.materials import found
from scene_unmix.evaluate.observed import scene_of
from scene_unmix.evaluate.plots.style import Result, offscreen
from scene_unmix.evaluate.report import tables
from scene_unmix.evaluate.report.cautions import cautions
from scene_unmix.evaluate.report.fit import Fit, judge_fit
from scene_unmix.extras import require
from scene_unmix.io.result import open_result
from scene_unmix.io.staging import local_output, refuse_inputs, staged

SIGNATURE = '<meta name="generator" content="scene-unmix report">'
DPI = 130
FULL_COLOUR_BYTES = 700_000
CLOSE_UP = 384  # the most rows and columns of the band that is shown before and after


def write_report(
    result: Result, path: str | os.PathLike[str], scene: Any = None, overwrite: bool = False
) -> Path:
    """Write the page to `path`. It replaces an earlier report, and any other file only with `overwrite`.

    `scene` is the scene that was unmixed. By default it is reopened, if it is a local file that still exists.
    """
    style = require("matplotlib.style", "plot", "The report")
    jinja = require("jinja2", "plot", "The report")
    result, path = open_result(result), local_output(path)
    if path.is_dir():
        raise OutputExistsError(f"{path} is a folder: name a file, such as {path / 'report.html'}")
    refuse_inputs([path], [result.attrs.get(f"{kind}_source", "") for kind in ("scene", "library")])
    with staged([path], overwrite or _is_report(path)) as scratch:
        page = _page(result, scene, style, jinja)
        (scratch / path.name).write_text(page, "utf-8", errors="replace")
    return path


def _page(result: xr.Dataset, scene: Any, style: ModuleType, jinja: ModuleType) -> str:
    cube = scene_of(result, scene)
    present = found(result)
    classes = found(result, classes=True) if "class_abundance" in result else []
    classes = classes if len(classes) < len(present) else []  # else they would repeat the materials
    fit = judge_fit(result, present)
    with style.context("default"), warnings.catch_warnings():
        # The tables spell out in the browser's fonts any name that Matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        pictures = _pictures(result, cube, fit, bool(present), bool(classes)) if fit.pixels else {}
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    notes = result.attrs.get("notes", [])
    return jinja.Template(
        template, autoescape=True, trim_blocks=True, undefined=jinja.StrictUndefined
    ).render(
        name=Path(str(result.attrs.get("scene_source", ""))).name,
        headlines=tables.headlines(result, present, fit),
        cautions=cautions(result, present, fit),
        materials=tables.area_rows(result, present, fit.pixels),
        material_count=len(present),
        classes=tables.area_rows(result, classes, fit.pixels),
        class_count=len(classes),
        noise=tables.noise_rows(result, fit),
        settings=tables.setting_rows(result),
        notes=[notes] if isinstance(notes, str) else notes,
        pictures=pictures,
        has_scene=cube is not None,
    )


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return SIGNATURE.encode() in file.read(512)


def _pictures(result: xr.Dataset, cube: Any, fit: Fit, materials: bool, classes: bool) -> dict[str, str]:
    def draw(plot: Any, *args: Any, **options: Any) -> str:
        return _data_url(plot(result, *args, figure=offscreen("The report"), **options))

    rows, columns = (
        slice(start := max(0, min(centre - CLOSE_UP // 2, result.sizes[dim] - CLOSE_UP)), start + CLOSE_UP)
        for centre, dim in zip(fit.typical, "yx", strict=True)
    )
    pictures = {
        "residuals": draw(plots.residuals),
        "typical": draw(plots.pixel, *fit.typical, scene=cube),
        "worst": draw(plots.pixel, *fit.worst, scene=cube),
        "band": draw(plots.band, rows=rows, columns=columns, scene=cube),
        "noise": draw(plots.noise),
        "convergence": draw(plots.convergence),
    }
    if result["stripe"].fillna(0).any():
        pictures["stripes"] = draw(plots.stripes)
    if materials:
        pictures["dominant"] = draw(plots.dominant, classes=classes)
        pictures["abundances"] = draw(plots.abundances)
        pictures["spectra"] = draw(plots.spectra)
    if classes:
        pictures["classes"] = draw(plots.abundances, classes=True, limit=8)
    return pictures


def _data_url(figure: Any) -> str:
    from PIL import Image

    png = io.BytesIO()
    width, height = figure.get_size_inches()
    figure.savefig(png, format="png", dpi=min(DPI, 1300 / (width * height) ** 0.5), bbox_inches="tight")
    if png.tell() > FULL_COLOUR_BYTES:
        # A palette takes at most a byte a pixel, which bounds the page's size whatever the maps hold.
        image = Image.open(png).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        image.save(png := io.BytesIO(), "png")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
