"""The commands for results: `export`, `report`, `assess`, `areas` and `sample`."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from scene_unmix.cli import exits
from scene_unmix.cli.flags import (
    colour_option,
    keep_hazy_option,
    read_result,
    reference_flags,
    scene_flags,
    storage_option,
    take_reference,
)
from scene_unmix.core.text import aligned, printable
from scene_unmix.errors import ResultWarning

_MOST_ROWS = 200
# Of the printed columns, by the start of their titles. A file has the numbers in full.
_SCORE_FORMATS = {"plots": ",", "mae": ".3f", "rmse": ".3f", "bias": "+.3f", "r2": ".2f"}
_AREA_FORMATS = {"cover": ".3f", "area": ",.0f", "plots": ","}

_output_option = click.option(
    "-o", "--output", metavar="OUT.csv", help="Save the table, and do not print it."
)
_overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")


def _sizes(
    context: click.Context, option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, float] | None:
    try:
        return {name: float(size) for name, size in (pair.rsplit("=", 1) for pair in pairs)} or None
    except ValueError:
        raise click.BadParameter("give NAME=AREA, such as forest=1250.") from None


@click.command("export")
@click.argument("result")
@click.argument("output")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(["geotiff", "envi", "netcdf", "csv"], case_sensitive=False),
    help="By default as OUTPUT ends: .tif, .img, .nc or .csv.",
)
@click.option(
    "--variable",
    "variables",
    multiple=True,
    metavar="NAME",
    help="A map to write, such as class_fraction, shade or flags; repeat for more. Also dominant_class, the "
    "class raster, and reconstruction, the cleaned cube.  [default: abundance, or class_fraction if there is "
    "none; all for NetCDF]",
)
@click.option(
    "--spectra",
    type=click.Choice(["auto", "all", "found"]),
    default="auto",
    show_default=True,
    help="Whose maps to write. 'auto' leaves out the spectra not found if the library is large.",
)
@click.option("--sensor-geometry", is_flag=True, help="Do not orthorectify an EMIT result.")
@click.option("--overwrite", is_flag=True, help="Replace OUTPUT if it exists.")
@colour_option
@keep_hazy_option
@storage_option
def export_command(
    result: str, output: str, sensor_geometry: bool, storage_options: Any, keep_hazy: bool, **options: Any
) -> None:
    """Write RESULT's maps as a cloud-optimised GeoTIFF, ENVI or NetCDF file, or its areas as CSV.

    RESULT may be a batch's folder. A series gives a raster for each date, or one NetCDF or CSV file.
    """
    from scene_unmix.writers.files import export_result

    opened = read_result(result, storage_options, keep_hazy)
    with exits.complaints_held():
        exported = export_result(opened.dataset, output, orthorectified=not sensor_geometry, **options)
    for note in exported.notes:
        click.echo(note)
    click.echo(f"Wrote {exported.path}")


@click.command("report")
@click.argument("result")
@click.option("-o", "--output", metavar="OUT.html", help="The page to write.  [default: RESULT as .html]")
@click.option("--scene", metavar="SCENE", help="The scene that was unmixed, if it has moved or is remote.")
@click.option("--overwrite", is_flag=True, help="Replace OUT.html even if it is not a report.")
@colour_option
@reference_flags
@keep_hazy_option
@scene_flags
def report_command(
    result: str,
    output: str | None,
    scene: Any,
    overwrite: bool,
    colours: dict[str, str],
    keep_hazy: bool,
    **flags: Any,
) -> None:
    """Write one HTML page that shows RESULT, or a batch's folder, and says how far to trust it."""
    from scene_unmix.core.paths import locate
    from scene_unmix.readers.scenes.scene import open_scene
    from scene_unmix.view.report import write_report

    options = scene_flags.take(flags)
    if scene is None and options.keys() - {"storage_options"}:
        raise click.UsageError("the flags that say how to open a scene need --scene")
    reference = take_reference(flags, options.get("storage_options"))
    opened = read_result(result, options.get("storage_options"), keep_hazy)
    if scene is not None and options:
        scene = open_scene(scene, **options)
    place = locate(result)
    beside = Path(place.url if place.is_local else place.name).with_suffix(".html")
    page = write_report(opened, output or beside, scene, overwrite, colours=colours, reference=reference)
    click.echo(f"Wrote {page}")


@click.command("assess")
@click.argument("result")
@click.argument("reference", required=False)
@_output_option
@click.option("--plot", metavar="OUT.png", help="Also draw found against true cover: .png, .pdf or .svg.")
@_overwrite_option
@reference_flags
@colour_option
@keep_hazy_option
@storage_option
def assess_command(
    result: str,
    reference: str | None,
    output: str | None,
    plot: str | None,
    overwrite: bool,
    colours: dict[str, str],
    storage_options: Any,
    keep_hazy: bool,
    **flags: Any,
) -> None:
    """Score RESULT's cover against REFERENCE: field plots or a finer map.

    Without one, a result that was made with --reference gives its cross-validated scores.
    """
    from scene_unmix.core.files import staged
    from scene_unmix.reference.assessment import compare, scores
    from scene_unmix.result.cover import cover_colours
    from scene_unmix.view.plots.fit import draw_agreement
    from scene_unmix.view.plots.style import offscreen
    from scene_unmix.writers.tables import check_output

    if reference and flags["reference_source"]:
        raise click.UsageError("give the reference once, as REFERENCE or with --reference.")
    flags["reference_source"] = reference or flags["reference_source"]
    given = take_reference(flags, storage_options)
    picture = plot and check_output(plot, (".png", ".pdf", ".svg"), overwrite)
    path = _table_path(output, overwrite, given)
    with _notes_shown():
        opened = read_result(result, storage_options, keep_hazy)
        comparison = compare(opened, given)
        comparison.notes.announce()
    if picture:
        figure = draw_agreement(comparison, cover_colours(opened, colours), offscreen("--plot"))
        with staged([picture], overwrite) as scratch:
            figure.savefig(scratch / picture.name, dpi=150)
    _deliver(scores(comparison).reset_index(), path, overwrite, _SCORE_FORMATS)


@click.command("areas")
@click.argument("result")
@click.option("--zones", metavar="FILE", help="Polygons, for each of which to give the areas.")
@click.option("--zone-column", metavar="TITLE", help="The column of the zones' names.")
@click.option("--zone-layer", metavar="NAME", help="The layer of the zones' file.")
@click.option(
    "--stratum",
    "strata",
    multiple=True,
    metavar="NAME=AREA",
    callback=_sizes,
    help="A stratum's area, if the plots have strata but no weights. Repeatable.",
)
@_output_option
@_overwrite_option
@reference_flags
@keep_hazy_option
@storage_option
def areas_command(
    result: str,
    zones: str | None,
    output: str | None,
    overwrite: bool,
    storage_options: Any,
    keep_hazy: bool,
    **options: Any,
) -> None:
    """Give the cover and the area of each class in RESULT.

    With --reference, a random sample of plots corrects the totals and gives them 95% intervals.
    """
    from scene_unmix.core.paths import locate
    from scene_unmix.reference.areas import areas

    reference = take_reference(options, storage_options)
    path = _table_path(output, overwrite, reference)
    with _notes_shown():
        opened = read_result(result, storage_options, keep_hazy)
        table = areas(
            opened, zones and locate(zones, storage_options or None), reference=reference, **options
        )
    _deliver(table, path, overwrite, _AREA_FORMATS)


@click.command("sample")
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="OUT.gpkg", help="The file to write: .gpkg or .csv.")
@click.option("-n", "--plots", default=60, show_default=True, metavar="N", help="How many places to draw.")
@click.option("--stratified", is_flag=True, help="Draw by dominant class, so that rare ones get more plots.")
@click.option(
    "--seed", default=0, show_default=True, metavar="N", help="The same seed gives the same places."
)
@_overwrite_option
@keep_hazy_option
@storage_option
def sample_command(result: str, storage_options: Any, keep_hazy: bool, **options: Any) -> None:
    """Draw random places to visit in RESULT. With their cover filled in, the file is a reference."""
    from scene_unmix.reference.field_sample import sample

    table = sample(read_result(result, storage_options, keep_hazy), **options)
    click.echo(f"Wrote {len(table):,} places to {options['output']}")


@contextmanager
def _notes_shown() -> Iterator[None]:
    with warnings.catch_warnings(), exits.shown_log(timed=False):
        warnings.simplefilter("always", ResultWarning)
        yield


def _table_path(output: str | None, overwrite: bool, reference: Any) -> Path | None:
    """Where to save the table, if anywhere. It is checked before the work."""
    from scene_unmix.core.files import refuse_inputs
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
    for at, (title, values) in enumerate(table.head(_MOST_ROWS).items()):
        if form := next((form for start, form in formats.items() if title.startswith(start)), None):
            columns.append([title, *("-" if value != value else format(value, form) for value in values)])
        else:
            columns.append([title, *(printable(str(value)) for value in values.astype(str))])
            texts.append(at)
    more = f"\nand {len(table) - _MOST_ROWS:,} more rows, which -o saves" * (len(table) > _MOST_ROWS)
    return aligned(list(zip(*columns, strict=True)), left=texts) + more
