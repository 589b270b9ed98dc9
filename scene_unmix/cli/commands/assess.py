"""`scene-unmix assess`"""

from typing import Any

import click

from scene_unmix.cli.flags.colour_option import colour_option
from scene_unmix.cli.flags.reference_options import reference_options, take_reference
from scene_unmix.cli.flags.scene_options import storage_option
from scene_unmix.cli.tables import deliver, output_option, overwrite_option

_FORMATS = {"plots": ",", "mae": ".3f", "rmse": ".3f", "bias": "+.3f", "r2": ".2f"}


@click.command("assess")
@click.argument("result")
@click.argument("reference", required=False)
@output_option
@click.option("--plot", metavar="OUT.png", help="Also draw found against true cover: .png, .pdf or .svg.")
@overwrite_option
@reference_options
@colour_option
@storage_option
def command(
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
    from scene_unmix.io.files.staging import staged
    from scene_unmix.io.results.cover import cover_colours
    from scene_unmix.io.results.opening import open_result
    from scene_unmix.reference.assessment import scores
    from scene_unmix.reference.comparison import compare
    from scene_unmix.reference.writing import check_output
    from scene_unmix.view.plots.agreement import draw_agreement
    from scene_unmix.view.plots.style import offscreen

    if reference and flags["reference_source"]:
        raise click.UsageError("give the reference once, as REFERENCE or with --reference.")
    flags["reference_source"] = reference or flags["reference_source"]
    given = take_reference(flags, storage_options)
    picture = plot and check_output(plot, (".png", ".pdf", ".svg"), overwrite)

    def make() -> Any:
        opened = open_result(result, storage_options or None)
        comparison = compare(opened, given)
        if picture:
            figure = draw_agreement(comparison, cover_colours(opened, colours), offscreen("--plot"))
            with staged([picture], overwrite) as scratch:
                figure.savefig(scratch / picture.name, dpi=150)
        table = scores(comparison).reset_index()
        table.attrs["notes"] = comparison.remarks.announce()
        return table

    deliver(make, output, overwrite, _FORMATS, given)
