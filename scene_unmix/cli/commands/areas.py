"""`scene-unmix areas`"""

from typing import Any

import click

from scene_unmix.cli.flags.reference_options import reference_options, take_reference
from scene_unmix.cli.flags.scene_options import storage_option
from scene_unmix.cli.tables import deliver, output_option, overwrite_option

_FORMATS = {"cover": ".3f", "area": ",.0f", "plots": ","}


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
def command(
    result: str, zones: str | None, output: str | None, overwrite: bool, storage_options: Any, **options: Any
) -> None:
    """Give the cover and the area of each class in RESULT.

    With --reference, a random sample of plots corrects the totals and gives them 95% intervals.
    """
    from scene_unmix.io.files.paths import locate
    from scene_unmix.io.results.opening import open_result
    from scene_unmix.reference.totals import areas

    reference, storage = take_reference(options, storage_options), storage_options or None

    def make() -> Any:
        polygons = zones and locate(zones, storage)
        return areas(open_result(result, storage), polygons, reference=reference, **options)

    deliver(make, output, overwrite, _FORMATS, reference)
