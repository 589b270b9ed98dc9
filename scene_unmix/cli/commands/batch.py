"""`scene-unmix batch`"""

import logging
from typing import Any

import click

from scene_unmix.cli import exits
from scene_unmix.cli.flags.library_options import LibraryName, library_options, pop_library_options
from scene_unmix.cli.flags.run_options import held_cluster, run_options, shown_log, take_run_options
from scene_unmix.cli.flags.scene_options import scene_options, take_scene_options
from scene_unmix.cli.flags.settings import settings_option
from scene_unmix.errors import InputError
from scene_unmix.pipeline.progress import if_slow

log = logging.getLogger(__name__)


@click.command("batch")
@click.argument("scenes", nargs=-1, required=True)
@click.option(
    "--library",
    type=LibraryName(),
    required=True,
    metavar="LIB",
    help="The spectral library, for all scenes.",
)
@click.option("-o", "--output", required=True, metavar="DIR", help="The folder for the results: path or URL.")
@click.option("--summary", metavar="FILE", help="Where to write the summary.  [default: DIR/summary.json]")
@click.option("--resume", is_flag=True, help="Skip finished scenes and carry on unfinished ones.  [default]")
@click.option("--redo-changed", is_flag=True, help="Also replace results of other inputs or settings.")
@click.option("--overwrite", is_flag=True, help="Start every scene again.")
@click.option(
    "--like-first", is_flag=True, help="Make the first scene's choices for all, so that they agree."
)
@click.option("--plan", is_flag=True, help="Only print what the batch would take; nothing is written.")
@click.option("--json", "as_json", is_flag=True, help="With --plan: as JSON, with sizes in bytes.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
@settings_option
@run_options
@scene_options
@library_options
def command(
    scenes: tuple[str, ...],
    library: str,
    output: str,
    summary: str | None,
    resume: bool,
    redo_changed: bool,
    overwrite: bool,
    like_first: bool,
    plan: bool,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Unmix each of SCENES into a result of its own in DIR, on one cluster. * is a wildcard."""
    if overwrite and (resume or redo_changed):
        raise InputError("--overwrite starts every scene again: leave out --resume and --redo-changed")
    if not all(name.strip() for name in (*scenes, library, output)):
        raise InputError("A scene, --library or --output is empty: give a path or a URL")
    if as_json and not plan:
        raise InputError("--json goes with --plan; a batch that runs writes its summary as JSON anyway")
    given = take_run_options(flags)
    if like_first and "like" in given:
        raise InputError("--like and --like-first each name the result to follow: pass only one of them")
    with held_cluster(given) as options, shown_log(quiet):
        with if_slow(lambda: log.info("Starting up")):
            from scene_unmix.cli.batching.work import Batch

        batch = Batch(library, pop_library_options(flags), take_scene_options(flags), options, quiet)
        if plan:
            return click.echo(batch.plan(scenes, as_json))
        record = batch.run(scenes, output, summary, overwrite, redo_changed, like_first)
    counts = ", ".join(f"{count} {status}" for status, count in record.counts.items() if count)
    if record.exit_code:
        raise exits.Failure(f"Not every scene has its result ({counts}): see {record.file}", record.exit_code)
    if not quiet:
        warned = sum(bool(entry["warnings"]) for entry in record.entries)
        click.echo(f"Scenes:     {counts}" + (f"; {warned} with warnings" if warned else ""))
        click.echo(f"Summary:    {record.file}")
