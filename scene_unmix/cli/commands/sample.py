"""`scene-unmix sample`"""

from typing import Any

import click

from scene_unmix.cli.flags.scene_options import storage_option
from scene_unmix.cli.tables import overwrite_option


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
def command(result: str, storage_options: Any, **options: Any) -> None:
    """Draw random places to visit in RESULT. With their cover filled in, the file is a reference."""
    from scene_unmix.io.results.opening import open_result
    from scene_unmix.reference.sampling import sample

    table = sample(open_result(result, storage_options or None), **options)
    click.echo(f"Wrote {len(table):,} places to {options['output']}")
