from typing import Any

import click

from scene_unmix.cli.scene_options import scene_options, take_scene_options


@click.command("extract")
@click.argument("scene")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False),
    default="library.csv",
    show_default=True,
    help="The CSV file to write.",
)
@click.option("-n", "count", type=click.IntRange(1), help="How many endmembers.  [default: estimated]")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the random starts.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@scene_options
def command(scene: str, output: str, count: int | None, seed: int, overwrite: bool, **flags: Any) -> None:
    """Take the purest spectra from SCENE, and save them as a library for `run`."""
    from scene_unmix.errors import InputError
    from scene_unmix.io.libraries.writer import write_library
    from scene_unmix.io.scene import open_scene
    from scene_unmix.io.staging import local_output, refuse_inputs, staged
    from scene_unmix.io.window import window_reader
    from scene_unmix.prepare.extraction import extract_endmembers

    target = local_output(output)
    if target.suffix.lower() != ".csv":
        raise InputError(f"the library is saved as CSV: name it {target.stem}.csv")
    cube = open_scene(scene, **take_scene_options(flags))
    refuse_inputs([target], [file.url for file in window_reader(cube).files])
    with staged([target], overwrite) as scratch:
        library = extract_endmembers(cube, count, seed)
        write_library(library, scratch / target.name)
    estimated = "" if count else " (an estimate; choose another number with -n)"
    click.echo(f"Wrote {len(library)} endmember{'s' * (len(library) > 1)} to {output}{estimated}")
