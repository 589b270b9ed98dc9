"""The `scene-unmix` command: a thin shell over the package, one module a subcommand."""

import importlib

import click

from scene_unmix.errors import UnmixError
from scene_unmix.version import __version__

COMMANDS = ("demo", "run", "batch", "plan", "inspect", "convert", "extract", "export", "report")


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"{__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except UnmixError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=Commands)
@click.version_option(__version__)
def main() -> None:
    """Find how much of each material is in each pixel of a hyperspectral scene."""
