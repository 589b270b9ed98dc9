"""The flags that say how to open a scene, shared by every command that takes one."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _shape(context: click.Context, option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    try:
        rows, cols = map(int, text.lower().replace("x", ",").split(","))
    except ValueError:
        raise click.BadParameter("give the rows and columns, such as 100,120") from None
    return rows, cols


def _pairs(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise click.BadParameter("give KEY=VALUE, such as anon=true")
        try:
            is_json = value.lower() in ("true", "false") or value.startswith("{")
            options[key] = json.loads(value if value[:1] == "{" else value.lower()) if is_json else value
        except ValueError:
            raise click.BadParameter(f"the value of {key} is not valid JSON") from None
    return options


# Each keyword of `open_scene`, with its flag.
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "variable": ("--variable", {"metavar": "NAME", "help": "The scene's array, in a file with several."}),
    "dims": ("--dims", {"metavar": "A,B,C", "help": "Order of unnamed axes, such as band,y,x."}),
    "shape": ("--shape", {"metavar": "ROWS,COLS", "callback": _shape, "help": "Size of a flattened cube."}),
    "wavelengths": ("--wavelengths", {"metavar": "FILE", "help": "The scene's band centres: text or .hdr."}),
    "fwhm": ("--fwhm", {"type": float, "metavar": "NM", "help": "Width of the scene's bands."}),
    "sensor": (
        "--sensor",
        {"metavar": "NAME", "help": "Whose bands these are, such as sentinel-2 or landsat-8."},
    ),
    "response": (
        "--response",
        {"metavar": "FILE", "help": "Measured band responses: a column for each band."},
    ),
    "band_names": (
        "--band-names",
        {"metavar": "NAMES", "help": "A name for each layer, such as B2,B3,B4,B8A."},
    ),
    "bands": (
        "--bands",
        {"metavar": "BANDS", "help": "Keep only these: names, or numbers from 1 as in 1-90,95."},
    ),
    "ignore_bands": ("--ignore-bands", {"metavar": "BANDS", "help": "Leave these out of the fit."}),
    "scale": ("--scene-scale", {"type": float, "help": "Stored value of reflectance 1, such as 10000."}),
    "offset": (
        "--scene-offset",
        {"type": float, "help": "Reflectance is stored / scale + this, such as -0.1."},
    ),
    "nodata": ("--nodata", {"type": float, "multiple": True, "help": "A stored value that means no data."}),
    "guess_nodata": (
        "--guess-nodata/--no-guess-nodata",
        {"default": None, "help": "Take -9999 and the like, and blank pixels, as no data.  [default: on]"},
    ),
    "mask": (
        "--mask",
        {"metavar": "FILE", "help": "Pixels to leave out: polygons, or an image that is not 0 there."},
    ),
    "invert_mask": (
        "--invert-mask",
        {"is_flag": True, "default": None, "help": "Keep those pixels instead."},
    ),
    "quality": ("--quality", {"metavar": "FLAGS", "help": "The product's flags to leave out, or 'none'."}),
    "window": ("--window", {"metavar": "ROWS,COLS", "help": "Crop, such as 100:200,50:150, counted from 0."}),
    "bounds": (
        "--bounds",
        {"metavar": "W,S,E,N", "help": "Crop to a box in the scene's CRS, or in degrees."},
    ),
    "storage_options": (
        "--storage-option",
        {
            "metavar": "KEY=VALUE",
            "multiple": True,
            "callback": _pairs,
            "help": "For a URL, such as anon=true.",
        },
    ),
}


def scene_options(command: Command) -> Command:
    """Add the flags. The command takes them as `**kwargs` and hands those to `take_scene_options`."""
    for keyword, (flag, settings) in reversed(_FLAGS.items()):
        command = click.option(flag, f"scene_{keyword}", **settings)(command)
    return command


def take_scene_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Remove the scene's flags from `kwargs`, and return those that were set as keywords of `open_scene`."""
    options = {keyword: kwargs.pop(f"scene_{keyword}") for keyword in _FLAGS}
    return {keyword: value for keyword, value in options.items() if value not in (None, (), {})}


def storage_option(command: Command) -> Command:
    """Add only --storage-option, as `storage_options`, for a command that reads a result."""
    flag, settings = _FLAGS["storage_options"]
    return click.option(flag, "storage_options", **settings)(command)
