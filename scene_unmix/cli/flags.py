"""How a flag is declared, and the flags that several commands share."""

import json
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import scene_unmix as su
from scene_unmix.core.arguments import fields_among
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries import NO_LIBRARY

if TYPE_CHECKING:
    from scene_unmix.result.view import Result


class FlagGroup:
    """Flags that stand for the keywords of one function. It is a decorator, which adds them to a command."""

    def __init__(self, prefix: str, **flags: partial[Any]) -> None:
        self._prefix, self.flags = prefix, flags

    def __call__(self, command: Callable[..., Any]) -> Callable[..., Any]:
        for keyword, add in reversed(self.flags.items()):
            command = add(command, f"{self._prefix}_{keyword}", default=None)
        return command

    def take(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        """Remove the flags from a command's `kwargs`, and return those that were given, by their keywords."""
        values = {keyword: kwargs.pop(f"{self._prefix}_{keyword}") for keyword in self.flags}
        return {keyword: value for keyword, value in values.items() if value not in (None, (), {})}


class LibraryName(click.types.StringParamType):
    """The type of an argument that names the library, so that leaving it out brings advice."""

    def get_missing_message(self, param: click.Parameter, ctx: click.Context | None) -> str:
        return NO_LIBRARY


def flag(names: str, metavar: str | None, text: str, **settings: Any) -> partial[Any]:
    """A decorator that adds an option. `names` are click's, with blanks between them."""
    settings |= {"metavar": metavar, "help": text, "show_default": "default" in settings}
    return partial(_add_option, names, **settings)


def _add_option(names: str, command: Any, *parameter: str, **settings: Any) -> Any:
    return click.option(*names.split(), *parameter, **settings)(command)


repeated = partial(flag, multiple=True)
_number = partial(flag, type=float)


def switch(names: str, text: str) -> partial[Any]:
    return flag(names, None, text, is_flag=True)


def choice(names: str, choices: list[str], text: str, **settings: Any) -> partial[Any]:
    return flag(names, None, text, type=click.Choice(choices), **settings)


def _colours(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    parts = [pair.rpartition("=") for pair in pairs]
    if not all(name and colour for name, _, colour in parts):
        raise click.BadParameter("give CLASS=COLOUR, such as water=navy or 'water=#1f6fd0'.")
    return {name: colour for name, _, colour in parts}


def _classes(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, list[str]]:
    classes: dict[str, list[str]] = {}
    for name, _, theirs in (pair.partition("=") for pair in pairs):
        if not (name and theirs):
            raise click.BadParameter("give CLASS=NAMES, such as vegetation=grass,tree or vegetation=3,4.")
        classes.setdefault(name, []).extend(theirs.split(","))
    return classes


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


def _numbers(kind: type, separator: str, example: str) -> Callable[..., Any]:
    """A callback that reads one number as itself, and several as a tuple."""

    def read(context: click.Context, option: click.Parameter, text: Any) -> Any:
        if text is None or isinstance(text, tuple):
            return text and tuple(read(context, option, item) for item in text)
        try:
            values = tuple(map(kind, text.lower().replace(separator, ",").split(",")))
        except ValueError:
            raise click.BadParameter(f"give it like {example}.") from None
        return values if len(values) > 1 else values[0]

    return read


colours = repeated(
    "--colour --color colours",
    "CLASS=COLOUR",
    "A class's colour, by name or as #rrggbb. Repeatable.",
    callback=_colours,
)
overwrite = switch("--overwrite", "Replace the output if it exists.")
keep_hazy = switch("--keep-hazy", "Take no date of a series for hazy, as when snow is the subject.")
_storage = repeated("--storage-option", "KEY=VALUE", "For a URL, such as anon=true.", callback=_pairs)

# Of `open_result`, for a command that opens no scene
result = FlagGroup("result", keep_hazy=keep_hazy, storage_options=_storage)

# Of `open_library`
library = FlagGroup(
    "library",
    names=repeated("--select", "NAME", "Use only these spectra; * is a wildcard. Repeatable."),
    classes=repeated("--class", "CLASS", "Use only the spectra of these classes. Repeatable."),
    class_column=flag("--class-column", "TITLE", "The column that holds the classes."),
    class_from=choice(
        "--class-from", ["name"], "Take each spectrum's class from the first word of its name."
    ),
    scale=flag(
        "--library-scale",
        "NUMBER",
        "The library's stored value of reflectance 1, such as 100 or 10000.",
        type=click.FloatRange(0, min_open=True),
    ),
    spectra_in=choice("--spectra-in", ["rows", "columns"], "How a library table without clear labels lies."),
    variable=flag("--library-variable", "NAME", "The library's .mat variable or sheet."),
    decimal=choice("--decimal", [".", ","], "The library table's decimal mark."),
    encoding=flag("--encoding", "NAME", "The library's text encoding, if not Unicode."),
)

# Of `Reference`
reference = FlagGroup(
    "reference",
    source=flag("--reference", "FILE", "Plots or a finer map: a table, points or polygons, or a raster."),
    classes=repeated(
        "--reference-class",
        "CLASS=NAMES",
        "Its columns, labels or codes for a class. Repeatable.",
        callback=_classes,
    ),
    ignore=repeated("--reference-ignore", "NAME", "A column, label or code of it to leave out. Repeatable."),
    class_column=flag("--reference-column", "TITLE", "Its column of classes, where a plot has only one."),
    layer=flag("--reference-layer", "NAME", "Its layer or sheet."),
    crs=flag("--reference-crs", "CRS", "The coordinate system of its x and y.  [default: the scene's]"),
    decimal=flag("--reference-decimal", "MARK", "Its decimal mark, if the numbers do not show it."),
    radius=_number("--plot-radius", "METRES", "Compare each point with the pixels this near to it."),
    within_days=_number(
        "--within-days", "DAYS", "Leave out plots measured longer before or after the scene."
    ),
)

# Of `open_scene`
scene = FlagGroup(
    "scene",
    variable=flag("--variable", "NAME", "The scene's array, in a file with several."),
    dims=flag("--dims", "A,B,C", "Order of unnamed axes, such as band,y,x."),
    shape=flag("--shape", "ROWS,COLS", "Size of a flattened cube.", callback=_shape),
    wavelengths=flag("--wavelengths", "FILE", "The scene's band centres: text or .hdr."),
    fwhm=_number("--fwhm", "NM", "Width of the scene's bands."),
    sensor=flag("--sensor", "NAME", "Whose bands these are, such as sentinel-2 or landsat-8."),
    response=flag("--response", "FILE", "Measured band responses: a column for each band."),
    band_names=flag("--band-names", "NAMES", "A name for each layer, such as B2,B3,B4,B8A."),
    bands=flag("--bands", "BANDS", "Keep only these: names, or numbers from 1 as in 1-90,95."),
    ignore_bands=flag("--ignore-bands", "BANDS", "Leave these out of the fit."),
    scale=_number("--scene-scale", None, "Stored value of reflectance 1, such as 10000."),
    offset=_number("--scene-offset", None, "Reflectance is stored / scale + this, such as -0.1."),
    nodata=repeated("--nodata", None, "A stored value that means no data.", type=float),
    guess_nodata=switch(
        "--guess-nodata/--no-guess-nodata",
        "Take -9999 and the like, and blank pixels, as no data.  [default: on]",
    ),
    mask=flag("--mask", "FILE", "Pixels to leave out: polygons, or an image that is not 0 there."),
    invert_mask=switch("--invert-mask", "Keep those pixels instead."),
    quality=flag("--quality", "FLAGS", "The product's flags to leave out, or 'none'."),
    window=flag("--window", "ROWS,COLS", "Crop, such as 100:200,50:150, counted from 0."),
    bounds=flag("--bounds", "W,S,E,N", "Crop to a box in the scene's CRS, or in degrees."),
    storage_options=_storage,
)

# Of `unmix`, or of `Constrained`. Values are checked where the keywords are.
run = FlagGroup(
    "run",
    regularizer=flag("--regularizer", "R", "htv (the default), sstv, hsstv or none."),
    stripes=flag("--stripes", "S", "auto (the default), columns, rows or none."),
    ignore=repeated(
        "--ignore",
        "FROM-TO",
        "Leave out these wavelengths, in nm. Repeatable.",
        callback=_numbers(float, "-", "1340-1460"),
    ),
    mixing=flag("--mixing", "M", "linear (the default), or intimate for powders."),
    incidence=_number("--incidence", "DEGREES", "With intimate mixing: the light's angle.  [default: 30]"),
    emergence=_number("--emergence", "DEGREES", "With intimate mixing: the view's angle.  [default: 0]"),
    like=flag("--like", "RESULT", "Reuse an earlier result's choices, so that the two agree."),
    maps=flag("--maps", "M", "all, or classes for no map of each spectrum."),
    normalize=switch("--normalize", "Add each spectrum's share of its pixel."),
    standard_errors=switch("--standard-errors", "Add standard errors of abundances and cover."),
    keep_hazy=keep_hazy,
    screen=switch("--screen/--no-screen", "Remove noise with few spectra.  [default: on]"),
    noise_sigma=flag(
        "--noise-sigma", "X[,X...]", "Noise level, or one a band.", callback=_numbers(float, ",", "0.01")
    ),
    outlier_threshold=_number("--outlier-threshold", "X", "Noise levels beyond which a value counts less."),
    lambda1=_number("--lambda1", "X", "Smoothing of the abundance maps."),
    lambda2=_number("--lambda2", "X", "Smoothing of the reconstructed image."),
    lambda3=_number("--lambda3", "X", "Sparsity of the stripes."),
    sum_weight=_number("--sum-weight", "X", "Holds a pixel's total abundance to the usual one."),
    edge_scale=_number("--edge-scale", "X", "Contrast, in noise levels, that halves the smoothing."),
    epsilon=_number("--epsilon", "X", "Solve the paper's constrained problem with this radius."),
    eta=_number("--eta", "X", "With --epsilon: the outliers' total size."),
    omega=_number("--omega", "X", "With --epsilon: the weight of hsstv's spatial term."),
    tol=_number("--tol", "X", "Relative distance from the solution at which to stop."),
    max_rounds=flag("--max-rounds", "N", "Stop after this many rounds.", type=int),
    tile=flag(
        "--tile", "N[,N]", "Tile size; it never changes the answer.", callback=_numbers(int, "x", "256")
    ),
    workers=flag("--workers", "N", "Local workers, or 0 for none; with --scheduler, wait for N.", type=int),
    memory_limit=flag("--memory-limit", "SIZE", "Memory of each worker, such as 2GB."),
    client=flag("--scheduler", "ADDRESS", "The Dask scheduler to use."),
    wait=_number("--wait", "SECONDS", "How long to wait for it or its workers.  [default: 600]"),
    device=flag("--device", "D", "auto (the default), cpu or cuda."),
    engine=flag("--engine", "E", "auto (the default), numba, cuda or array."),
    checkpoint_every=_number(
        "--checkpoint-every", "SECONDS", "Time between checkpoints.  [default: 10 or more]"
    ),
)


def take_reference(kwargs: dict[str, Any], storage_options: Any = None) -> Any:
    """Remove the flags of `reference` from `kwargs`, and return the `Reference` that they give, or None."""
    if not (given := reference.take(kwargs)):
        return None
    if "source" not in given:
        (name,) = reference.flags[next(iter(given))].args
        raise click.UsageError(f"{name} says how to read a reference: give --reference.")
    return su.Reference(**given, storage_options=storage_options)


def take_run_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags of `run` and `reference` from `kwargs`, and return the keywords for `unmix`."""
    options = run.take(kwargs)
    if given := take_reference(kwargs):
        options["reference"] = given
    if "epsilon" in options:
        own = fields_among(su.Constrained, options)
        options = {name: value for name, value in options.items() if name not in own}
        options["model"] = su.Constrained(**own)
    elif stray := options.keys() & {"eta", "omega"}:
        raise InputError(f"--{min(stray)} belongs to the constrained model: give --epsilon too")
    if any(not isinstance(pair, tuple) or len(pair) != 2 for pair in options.get("ignore", ())):
        raise InputError("--ignore takes one range of wavelengths at a time, such as 1340-1460")
    return options


def read_result(source: str, **options: Any) -> Result:
    """A command's RESULT. `options` are those of `open_result`."""
    from scene_unmix.result.view import Result

    return Result(su.open_result(source, **options))
