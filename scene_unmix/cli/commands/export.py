"""`scene-unmix export`"""

from typing import Any

import click

from scene_unmix.cli import exits
from scene_unmix.cli.flags.colour_option import colour_option
from scene_unmix.cli.flags.scene_options import storage_option


@click.command()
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
def command(result: str, output: str, sensor_geometry: bool, storage_options: Any, **options: Any) -> None:
    """Write RESULT's maps as a cloud-optimised GeoTIFF, ENVI or NetCDF file, or its areas as CSV.

    RESULT may be a batch's folder. A series gives a raster for each date, or one NetCDF or CSV file.
    """
    from scene_unmix.io.export.files import export_result
    from scene_unmix.io.results.opening import open_result

    opened = open_result(result, storage_options or None)
    with exits.complaints_held():
        exported = export_result(opened, output, orthorectified=not sensor_geometry, **options)
    for note in exported.notes:
        click.echo(note)
    click.echo(f"Wrote {exported.path}")
