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
@settings_option
@run_options
@scene_options
@library_options
def command(scene: str, library: str, **flags: Any) -> None:
    """Print the tiles, memory, disk and time that `run` would take. No workers are started."""
    from scene_unmix.api import plan

    options = take_run_options(flags)
    click.echo(plan(*open_inputs(scene, library, flags)[0], **options))
