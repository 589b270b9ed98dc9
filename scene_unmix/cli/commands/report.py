from pathlib import Path
from typing import Any

import click

from scene_unmix.cli.flags.colour_option import colour_option
from scene_unmix.cli.flags.reference_options import reference_options, take_reference
from scene_unmix.cli.flags.scene_options import scene_options, take_scene_options


@click.command("report")
@click.argument("result")
@click.option("-o", "--output", metavar="OUT.html", help="The page to write.  [default: RESULT as .html]")
@click.option("--scene", metavar="SCENE", help="The scene that was unmixed, if it has moved or is remote.")
@click.option("--overwrite", is_flag=True, help="Replace OUT.html even if it is not a report.")
@colour_option
@reference_options
@scene_options
def command(
    result: str, output: str | None, scene: Any, overwrite: bool, colours: dict[str, str], **flags: Any
) -> None:
    """Write one HTML page that shows RESULT, or a batch's folder, and says how far to trust it."""
    from scene_unmix.io.files.paths import locate
    from scene_unmix.io.results.opening import open_result
    from scene_unmix.io.scenes.opening import open_scene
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
