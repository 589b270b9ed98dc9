"""The commands for results: `export`, `report`, `assess`, `areas` and `sample`."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from scene_unmix.cli import exits
from scene_unmix.cli.flags import (
    colour_option,
    reference_options,
    scene_options,
    storage_option,
    take_reference,
    take_scene_options,
)
from scene_unmix.core.text import printable
from scene_unmix.errors import ResultWarning

_MOST_ROWS = 200

output_option = click.option("-o", "--output", metavar="OUT.csv", help="Save the table, and do not print it.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")


def deliver(
    make: Callable[[], Any], output: str | None, overwrite: bool, formats: Mapping[str, str], reference: Any
) -> None:
    """`formats` are for the printed columns, by the start of their titles. A file has the numbers in full."""
    from scene_unmix.core.files import refuse_inputs
    from scene_unmix.writers.tables import check_output, write_table

    path = None if output is None else check_output(output, (".csv",), overwrite)
    if path and reference:
        refuse_inputs([path], [reference.source])
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", ResultWarning)
        table = make()
    doubts = [str(warning.message) for warning in heard]
    if path:
        write_table(table, path, overwrite)
    click.echo(f"Wrote {path}" if path else _laid_out(table, formats))
    for note in (note for note in table.attrs["notes"] if note not in doubts):
        click.echo(note, err=True)
    for doubt in doubts:
        click.echo(f"Warning: {doubt}", err=True)


def _laid_out(table: Any, formats: Mapping[str, str]) -> str:
    columns = []
    for title, values in table.head(_MOST_ROWS).items():
        form = next((form for start, form in formats.items() if title.startswith(start)), None)
        if form:
            cells = ["-" if value != value else format(value, form) for value in values]
        else:
            cells = [printable(str(value)) for value in values.astype(str)]
        width = max(map(len, [title, *cells]))
        columns.append([cell.rjust(width) if form else cell.ljust(width) for cell in (title, *cells)])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if len(table) > _MOST_ROWS:
        lines.append(f"and {len(table) - _MOST_ROWS:,} more rows, which -o saves")
    return "\n".join(lines)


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
@storage_option
def export_command(
    result: str, output: str, sensor_geometry: bool, storage_options: Any, **options: Any
) -> None:
    """Write RESULT's maps as a cloud-optimised GeoTIFF, ENVI or NetCDF file, or its areas as CSV.

    RESULT may be a batch's folder. A series gives a raster for each date, or one NetCDF or CSV file.
    """
    from scene_unmix.result.source import open_result
    from scene_unmix.writers.files import export_result

    opened = open_result(result, storage_options or None)
    with exits.complaints_held():
        exported = export_result(opened, output, orthorectified=not sensor_geometry, **options)
    for note in exported.notes:
        click.echo(note)
    click.echo(f"Wrote {exported.path}")


@click.command("report")
@click.argument("result")
@click.option("-o", "--output", metavar="OUT.html", help="The page to write.  [default: RESULT as .html]")
@click.option("--scene", metavar="SCENE", help="The scene that was unmixed, if it has moved or is remote.")
@click.option("--overwrite", is_flag=True, help="Replace OUT.html even if it is not a report.")
@colour_option
@reference_options
@scene_options
def report_command(
    result: str, output: str | None, scene: Any, overwrite: bool, colours: dict[str, str], **flags: Any
) -> None:
    """Write one HTML page that shows RESULT, or a batch's folder, and says how far to trust it."""
    from scene_unmix.core.paths import locate
    from scene_unmix.readers.scenes.scene import open_scene
    from scene_unmix.result.source import open_result
    from scene_unmix.view.report import write_report

    options = take_scene_options(flags)
    if scene is None and options.keys() - {"storage_options"}:
        raise click.UsageError("the flags that say how to open a scene need --scene")
    reference = take_reference(flags, options.get("storage_options"))
    dataset = open_result(result, options.get("storage_options"))
    if scene is not None and options:
        scene = open_scene(scene, **options)
    place = locate(result)
    beside = Path(place.url if place.is_local else place.name).with_suffix(".html")
    page = write_report(dataset, output or beside, scene, overwrite, colours=colours, reference=reference)
    click.echo(f"Wrote {page}")


_SCORE_FORMATS = {"plots": ",", "mae": ".3f", "rmse": ".3f", "bias": "+.3f", "r2": ".2f"}


@click.command("assess")
@click.argument("result")
@click.argument("reference", required=False)
@output_option
@click.option("--plot", metavar="OUT.png", help="Also draw found against true cover: .png, .pdf or .svg.")
@overwrite_option
@reference_options
@colour_option
@storage_option
def assess_command(
    result: str,
    reference: str | None,
    output: str | None,
    plot: str | None,
    overwrite: bool,
    colours: dict[str, str],
    storage_options: Any,
    **flags: Any,
) -> None:
    """Score RESULT's cover against REFERENCE: field plots or a finer map.

    Without one, a result that was made with --reference gives its cross-validated scores.
    """
    from scene_unmix.core.files import staged
    from scene_unmix.reference.assessment import compare, scores
    from scene_unmix.result.old_cover import cover_colours
    from scene_unmix.result.source import open_result, view_of
    from scene_unmix.view.plots.fit import draw_agreement
    from scene_unmix.view.plots.style import offscreen
    from scene_unmix.writers.tables import check_output

    if reference and flags["reference_source"]:
        raise click.UsageError("give the reference once, as REFERENCE or with --reference.")
    flags["reference_source"] = reference or flags["reference_source"]
    given = take_reference(flags, storage_options)
    picture = plot and check_output(plot, (".png", ".pdf", ".svg"), overwrite)

    def make() -> Any:
        opened = open_result(result, storage_options or None)
        comparison = compare(view_of(opened), given)
        if picture:
            figure = draw_agreement(comparison, cover_colours(opened, colours), offscreen("--plot"))
            with staged([picture], overwrite) as scratch:
                figure.savefig(scratch / picture.name, dpi=150)
        table = scores(comparison).reset_index()
        comparison.notes.announce()
        table.attrs["notes"] = comparison.notes.texts
        return table

    deliver(make, output, overwrite, _SCORE_FORMATS, given)


_AREA_FORMATS = {"cover": ".3f", "area": ",.0f", "plots": ","}


def _sizes(
    context: click.Context, option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, float] | None:
    try:
        return {name: float(size) for name, size in (pair.rsplit("=", 1) for pair in pairs)} or None
    except ValueError:
        raise click.BadParameter("give NAME=AREA, such as forest=1250.") from None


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
@output_option
@overwrite_option
@reference_options
@storage_option
def areas_command(
    result: str, zones: str | None, output: str | None, overwrite: bool, storage_options: Any, **options: Any
) -> None:
    """Give the cover and the area of each class in RESULT.

    With --reference, a random sample of plots corrects the totals and gives them 95% intervals.
    """
    from scene_unmix.core.paths import locate
    from scene_unmix.reference.areas import areas
    from scene_unmix.result.source import open_result

    reference, storage = take_reference(options, storage_options), storage_options or None

    def make() -> Any:
        polygons = zones and locate(zones, storage)
        return areas(open_result(result, storage), polygons, reference=reference, **options)

    deliver(make, output, overwrite, _AREA_FORMATS, reference)


@click.command("sample")
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="OUT.gpkg", help="The file to write: .gpkg or .csv.")
@click.option("-n", "--plots", default=60, show_default=True, metavar="N", help="How many places to draw.")
@click.option("--stratified", is_flag=True, help="Draw by dominant class, so that rare ones get more plots.")
@click.option(
    "--seed", default=0, show_default=True, metavar="N", help="The same seed gives the same places."
)
@overwrite_option
@storage_option
def sample_command(result: str, storage_options: Any, **options: Any) -> None:
    """Draw random places to visit in RESULT. With their cover filled in, the file is a reference."""
    from scene_unmix.reference.field_sample import sample
    from scene_unmix.result.source import open_result

    table = sample(open_result(result, storage_options or None), **options)
    click.echo(f"Wrote {len(table):,} places to {options['output']}")
