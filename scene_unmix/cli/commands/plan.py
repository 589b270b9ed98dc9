import json
from typing import Any

import click

from scene_unmix.cli.commands.run import open_inputs
from scene_unmix.cli.flags.library_options import LibraryName, library_options
from scene_unmix.cli.flags.run_options import run_options, take_run_options
from scene_unmix.cli.flags.scene_options import scene_options
from scene_unmix.cli.flags.settings import settings_option


@click.command("plan")
@click.argument("scene")
@click.argument("library", type=LibraryName())
@click.option("-o", "--output", hidden=True, expose_value=False)  # So that `plan` can stand in for `run`.
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON, with sizes in bytes.")
@settings_option
@run_options
@scene_options
@library_options
def command(scene: str, library: str, as_json: bool, **flags: Any) -> None:
    """Print the tiles, memory, disk and time that `run` would take. No workers are started."""
    from scene_unmix.api import plan

    options = take_run_options(flags)
    planned = plan(*open_inputs(scene, library, flags)[0], **options)
    click.echo(json.dumps(planned.figures(), indent=1) if as_json else planned)
