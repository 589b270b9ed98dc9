"""The commands for results: `export`, `report`, `assess`, `areas` and `sample`."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import scene_unmix as su
from scene_unmix.cli import exits, flags
from scene_unmix.cli.flags import choice, flag, repeated, switch
from scene_unmix.core.files import refuse_inputs, staged
from scene_unmix.core.paths import locate
from scene_unmix.core.text import aligned, printable
from scene_unmix.errors import ResultWarning

_MOST_ROWS = 200
# Of the printed columns, by the start of their titles. A file has the numbers in full.
_SCORE_FORMATS = {"plots": ",", "mae": ".3f", "rmse": ".3f", "bias": "+.3f", "r2": ".2f"}
_AREA_FORMATS = {"cover": ".3f", "map_cover": ".3f", "area": ",.0f", "plots": ","}

_table_flag = flag("-o --output", "OUT.csv", "Save the table, and do not print it.")


def _sizes(
    context: click.Context, option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, float] | None:
    try:
        return {name: float(size) for name, size in (pair.rsplit("=", 1) for pair in pairs)} or None
    except ValueError:
        raise click.BadParameter("give NAME=AREA, such as forest=1250.") from None


_strata_flag = repeated(
    "--stratum strata",
    "NAME=AREA",
    "A stratum's area, if the plots have strata but no weights. Repeatable.",
    callback=_sizes,
)


@click.command("export")
@click.argument("result")
@click.argument("output")
@flag(
    "--format file_format",
    None,
    "By default as OUTPUT ends: .tif, .img, .nc or .csv.",
    type=click.Choice(["geotiff", "envi", "netcdf", "csv"], case_sensitive=False),
)
@repeated(
    "--variable variables",
    "NAME",
    "A map to write, such as class_fraction, shade or flags; repeat for more. Also dominant_class, the "
    "class raster, and reconstruction, the cleaned cube.  [default: abundance, or class_fraction if there is "
    "none; all for NetCDF]",
)
@choice(
    "--spectra",
    ["auto", "all", "found"],
    "Whose maps to write. 'auto' leaves out the spectra not found if the library is large.",
    default="auto",
)
@switch("--sensor-geometry", "Do not orthorectify an EMIT result.")
@switch("--overwrite", "Replace OUTPUT if it exists.")
@flags.colours
@flags.result
def export_command(result: str, output: str, sensor_geometry: bool, **options: Any) -> None:
    """Write RESULT's maps as a cloud-optimised GeoTIFF, ENVI or NetCDF file, or its areas as CSV.

    RESULT may be a batch's folder. A series gives a raster for each date, or one NetCDF or CSV file.
    """
    opened = flags.read_result(result, **flags.result.take(options))
    with exits.complaints_held():
        exported = su.export(opened.dataset, output, orthorectified=not sensor_geometry, **options)
    for note in exported.notes:
        click.echo(note)
    click.echo(f"Wrote {exported.path}")


@click.command("report")
@click.argument("result")
@flag("-o --output", "OUT.html", "The page to write.  [default: RESULT as .html]")
@flag("--scene", "SCENE", "The scene that was unmixed, if it has moved or is remote.")
@switch("--overwrite", "Replace OUT.html even if it is not a report.")
@flags.colours
@flags.reference
@flags.keep_hazy
@flags.scene
def report_command(result: str, output: str | None, scene: Any, keep_hazy: bool, **kwargs: Any) -> None:
    """Write one HTML page that shows RESULT, or a batch's folder, and says how far to trust it."""
    from scene_unmix.readers.scenes.scene import open_scene

    options = flags.scene.take(kwargs)
    if scene is None and options.keys() - {"storage_options"}:
        raise click.UsageError("the flags that say how to open a scene need --scene")
    reference = flags.take_reference(kwargs, options.get("storage_options"))
    opened = flags.read_result(result, storage_options=options.get("storage_options"), keep_hazy=keep_hazy)
    if scene is not None and options:
        scene = open_scene(scene, **options)
    place = locate(result)
    beside = Path(place.url if place.is_local else place.name).with_suffix(".html")
    page = su.report(opened, output or beside, scene, reference=reference, **kwargs)
    click.echo(f"Wrote {page}")


@click.command("assess")
@click.argument("result")
@click.argument("reference", required=False)
@_strata_flag
@_table_flag
@flag("--plot", "OUT.png", "Also draw found against true cover: .png, .pdf or .svg.")
@flags.overwrite
@flags.reference
@flags.colours
@flags.result
def assess_command(
    result: str, reference: str | None, output: str | None, plot: str | None, overwrite: bool, **kwargs: Any
) -> None:
    """Score RESULT's cover against REFERENCE: field plots or a finer map.

    Without one, a result that was made with --reference gives its cross-validated scores.
    """
    from scene_unmix.reference.assessment import compare, scores
    from scene_unmix.result.cover import cover_colours
    from scene_unmix.view.plots.fit import draw_agreement
    from scene_unmix.view.plots.style import offscreen
    from scene_unmix.writers.tables import check_output

    if reference and kwargs["reference_source"]:
        raise click.UsageError("give the reference once, as REFERENCE or with --reference.")
    kwargs["reference_source"] = reference or kwargs["reference_source"]
    how = flags.result.take(kwargs)
    given = flags.take_reference(kwargs, how.get("storage_options"))
    picture = plot and check_output(plot, (".png", ".pdf", ".svg"), overwrite)
    path = _table_path(output, overwrite, given)
    with _notes_shown():
        opened = flags.read_result(result, **how)
        comparison = compare(opened, given, kwargs["strata"])
        comparison.notes.announce()
    if picture:
        figure = draw_agreement(comparison, cover_colours(opened, kwargs["colours"]), offscreen("--plot"))
        with staged([picture], overwrite) as scratch:
            figure.savefig(scratch / picture.name, dpi=150)
    _deliver(scores(comparison).reset_index(), path, overwrite, _SCORE_FORMATS)


@click.command("areas")
@click.argument("result")
@flag("--zones", "FILE", "Polygons, for each of which to give the areas.")
@flag("--zone-column", "TITLE", "The column of the zones' names.")
@flag("--zone-layer", "NAME", "The layer of the zones' file.")
@_strata_flag
@_table_flag
@flags.overwrite
@flags.reference
@flags.result
def areas_command(result: str, zones: Any, output: str | None, overwrite: bool, **options: Any) -> None:
    """Give the cover and the area of each class in RESULT.

    With --reference, a random sample of plots corrects the totals and gives them 95% intervals.
    """
    how = flags.result.take(options)
    reference = flags.take_reference(options, how.get("storage_options"))
    path = _table_path(output, overwrite, reference)
    with _notes_shown():
        zones = zones and locate(zones, how.get("storage_options"))
        table = su.areas(flags.read_result(result, **how), zones, reference=reference, **options)
    _deliver(table, path, overwrite, _AREA_FORMATS)


@click.command("sample")
@click.argument("result")
@flag("-o --output", "OUT.gpkg", "The file to write: .gpkg or .csv.", required=True)
@flag("-n --plots", "N", "How many places to draw.", default=60)
@switch("--stratified", "Draw by dominant class, so that rare ones get more plots.")
@flag("--seed", "N", "The same seed gives the same places.", default=0)
@flags.overwrite
@flags.result
def sample_command(result: str, **options: Any) -> None:
    """Draw random places to visit in RESULT. With their cover filled in, the file is a reference."""
    opened = flags.read_result(result, **flags.result.take(options))
    table = su.sample(opened, **options)
    click.echo(f"Wrote {len(table):,} places to {options['output']}")


@contextmanager
def _notes_shown() -> Iterator[None]:
    with warnings.catch_warnings(), exits.shown_log(timed=False):
        warnings.simplefilter("always", ResultWarning)
        yield


def _table_path(output: str | None, overwrite: bool, reference: Any) -> Path | None:
    """Where to save the table, if anywhere. It is checked before the work."""
    from scene_unmix.writers.tables import check_output

    path = None if output is None else check_output(output, (".csv",), overwrite)
    if path and reference:
        refuse_inputs([path], [reference.source])
    return path


def _deliver(table: Any, path: Path | None, overwrite: bool, formats: Mapping[str, str]) -> None:
    from scene_unmix.writers.tables import write_table

    if path:
        write_table(table, path, overwrite)
    click.echo(f"Wrote {path}" if path else _laid_out(table, formats))


def _laid_out(table: Any, formats: Mapping[str, str]) -> str:
    columns, texts = [], []
    table = table[sorted(table, key=lambda title: title == "note")]  # It is long, so it goes last.
    for at, (title, values) in enumerate(table.head(_MOST_ROWS).items()):
        if form := next((form for start, form in formats.items() if title.startswith(start)), None):
            columns.append([title, *("-" if value != value else format(value, form) for value in values)])
        else:
            columns.append([title, *(printable(str(value)) for value in values.astype(str))])
            texts.append(at)
    more = f"\nand {len(table) - _MOST_ROWS:,} more rows, which -o saves" * (len(table) > _MOST_ROWS)
    return aligned(list(zip(*columns, strict=True)), left=texts) + more
