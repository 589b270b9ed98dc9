"""The commands that unmix: `run`, `plan`, `batch` and `demo`. Heavy imports wait until one runs."""

import json
import logging
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from scene_unmix.cli import exits
from scene_unmix.cli.flags import (
    LibraryName,
    library_flags,
    reference_flags,
    run_flags,
    scene_flags,
    take_run_options,
)
from scene_unmix.cli.settings import settings_option
from scene_unmix.core.arguments import fields_among
from scene_unmix.core.notes import Level
from scene_unmix.core.text import format_seconds, labelled
from scene_unmix.errors import ConvergenceWarning, InputError, MissingExtraError
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.progress import if_slow

if TYPE_CHECKING:
    from scene_unmix.evaluate.demo import DemoFiles

log = logging.getLogger(__name__)

_LABEL_WIDTH = 12
# Files that a run cannot write, and whose names would mislead as those of a store
_PICTURE_SUFFIXES = (".html", ".htm", ".png", ".jpg", ".jp2")
_DATA_SUFFIXES = (".h5", ".hdf", ".mat", ".npy", ".xlsx", ".gpkg", ".shp")
_DEMO_SHAPE, _DEMO_BANDS, _DEMO_TILE = (128, 160), 100, 64

_quiet_option = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")


@click.command("run")
@click.argument("scene")
@click.argument("library", type=LibraryName())
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="OUT.zarr",
    help="Where to store the result: path or URL. OUT.tif, .img, .nc or .csv also exports it.",
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
@click.option(
    "--resume", is_flag=True, help="Carry on from the output's checkpoint, or add new dates to a series."
)
@_quiet_option
@settings_option
@run_flags
@reference_flags
@scene_flags
@library_flags
def run_command(
    scene: str, library: str, output: str, overwrite: bool, resume: bool, quiet: bool, **flags: Any
) -> None:
    """Unmix SCENE with the spectra of LIBRARY. Every setting can be left to the data.

    SCENE may be a series: a file with a time axis, or a folder or quoted pattern of dated products. It may
    also be a table of spectra.
    """
    started, maps = time.monotonic(), None
    with _held_cluster(take_run_options(flags)) as options, exits.shown_log(quiet), _heard() as heard:
        with if_slow(lambda: log.info("Starting up, and opening the scene and the library")):
            from scene_unmix.api import unmix
            from scene_unmix.core.files import format_of
            from scene_unmix.core.paths import Location
            from scene_unmix.result.view import Result
            from scene_unmix.view.checks import checks
            from scene_unmix.view.summary import summarise_run

            if _names_maps(output, scene, library, overwrite, resume):
                maps, output = output, f"{output}.zarr"
            inputs, storage = _open_inputs(scene, library, flags)
        options |= {"overwrite": overwrite, "resume": resume, "storage_options": storage}
        result = Result(unmix(*inputs, output=output, progress=not quiet, **options))
    notes = checks(result)
    for note in notes:
        if note.level == Level.DOUBT and note.code not in heard:  # as with a result that was complete already
            click.echo(f"Warning: {note.text}", err=True)
    exported = None
    if maps:
        from scene_unmix.writers.files import export_result

        with exits.complaints_held():
            is_raster = format_of(maps) in ("geotiff", "envi")
            variables = "class_fraction" if is_raster and "class_fraction" in result.map_names else ()
            exported = export_result(result.dataset, maps, variables=variables, overwrite=overwrite or resume)
    if not quiet:
        rows = [*summarise_run(result, notes), ("Time", format_seconds(time.monotonic() - started))]
        rows.append(("Result", str(Location(output))))
        if exported:
            rows.append(("Exported", "\n".join([str(exported.path), *exported.notes])))
        click.echo(labelled([(f"{label}:", text) for label, text in rows], _LABEL_WIDTH))


@click.command("plan")
@click.argument("scene")
@click.argument("library", type=LibraryName())
@click.option("-o", "--output", hidden=True, expose_value=False)  # So that `plan` can stand in for `run`.
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON, with sizes in bytes.")
@settings_option
@run_flags
@reference_flags
@scene_flags
@library_flags
def plan_command(scene: str, library: str, as_json: bool, **flags: Any) -> None:
    """Print the tiles, memory, disk and time that `run` would take. No workers are started."""
    from scene_unmix.api import plan

    options = take_run_options(flags)
    planned = plan(*_open_inputs(scene, library, flags)[0], **options)
    click.echo(json.dumps(planned.figures(), indent=1) if as_json else planned)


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
@_quiet_option
@settings_option
@run_flags
@reference_flags
@scene_flags
@library_flags
def batch_command(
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
    with _held_cluster(given) as options, exits.shown_log(quiet):
        with if_slow(lambda: log.info("Starting up")):
            from scene_unmix.cli.batch import Batch, Redo, plan_batch
            from scene_unmix.cli.batch_scenes import SceneRunner

        options |= {"progress": not quiet}
        runner = SceneRunner(library, library_flags.take(flags), scene_flags.take(flags), options)
        if plan:
            return click.echo(plan_batch(runner, scenes, as_json))
        redo: Redo = "all" if overwrite else "changed" if redo_changed else "none"
        record = Batch(runner, scenes, output, summary, redo, quiet).run(like_first)
    counts = ", ".join(f"{count} {status}" for status, count in record.counts.items() if count)
    if record.exit_code:
        raise exits.Failure(f"Not every scene has its result ({counts}): see {record.file}", record.exit_code)
    if not quiet:
        warned = sum(bool(entry["warnings"]) for entry in record.entries)
        click.echo(f"Scenes:     {counts}" + (f"; {warned} with warnings" if warned else ""))
        click.echo(f"Summary:    {record.file}")


@click.command("demo")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    default="scene-unmix-demo",
    show_default=True,
    help="The folder to fill; or the result itself, if it ends in .zarr.",
)
def demo_command(output: str) -> None:
    """Make a striped scene, unmix it in tiles, and score and draw the answer."""
    from scene_unmix.core.files import local_output
    from scene_unmix.evaluate.demo import DemoFiles

    files = DemoFiles(local_output(output))
    try:
        _demonstrate(files)
    finally:
        files.record()


@contextmanager
def _held_cluster(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Start the local workers that `options` ask for, and yield options with which `unmix` uses them.

    Enter it before importing the package's heavy parts: the workers then start up meanwhile.
    """
    execution = Execution(**fields_among(Execution, options))
    if execution.client is not None or not execution.workers:
        yield options
        return
    from scene_unmix.run.cluster.local import LocalCluster

    with LocalCluster(execution) as cluster:
        yield options | {"client": cluster}


def _names_maps(output: str, scene: str, library: str, overwrite: bool, resume: bool) -> bool:
    """Whether `output` is a file to export. The result is stored beside it, for `report` and --resume."""
    from scene_unmix.core.files import format_of
    from scene_unmix.core.paths import locate

    if not output.strip():
        return False
    place = locate(output)
    if place.is_local and place.is_dir() and place.child("zarr.json").is_file() and resume:
        return False  # Earlier releases stored a result under any name.
    if place.suffix.lower() in _PICTURE_SUFFIXES + _DATA_SUFFIXES:
        raise InputError(f"-o cannot write {place.name}: end it in .zarr, or in .tif, .img, .nc or .csv")
    if format_of(output) is None:
        return False
    from scene_unmix.writers.files import check_export

    check_export(output, scene, library, overwrite or (resume and locate(f"{output}.zarr").is_dir()))
    return True


@contextmanager
def _heard() -> Iterator[set[str]]:
    """The codes of the notes that are shown as warnings meanwhile."""
    codes, show = set(), warnings.showwarning

    def record_and_show(message: Warning | str, *where: Any, **more: Any) -> None:
        if note := getattr(message, "note", None):
            codes.add(note.code)
        show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = record_and_show
        warnings.simplefilter("ignore", ConvergenceWarning)  # The checks say it, whatever the filters.
        yield codes


def _open_inputs(scene: str, library: str, flags: dict[str, Any]) -> tuple[tuple[Any, Any], Any]:
    """The scene and the library as the flags describe them, and the storage options for any URL."""
    from scene_unmix.readers.libraries.library import open_library
    from scene_unmix.readers.sources import open_dates

    how = scene_flags.take(flags)
    storage = how.get("storage_options")
    dates = open_dates(scene, **how)
    return (dates, open_library(library, storage_options=storage, **library_flags.take(flags))), storage


def _demonstrate(files: "DemoFiles") -> None:
    from scene_unmix.api import unmix
    from scene_unmix.core.files import staged
    from scene_unmix.evaluate.demo import draw_comparison, pixelwise_nnls
    from scene_unmix.evaluate.metrics import sre
    from scene_unmix.evaluate.synthetic import make_scene
    from scene_unmix.view.report import write_report
    from scene_unmix.writers.tables import write_library

    made = make_scene(_DEMO_SHAPE, _DEMO_BANDS, smoothness=8, chunks=_DEMO_TILE)
    with staged([files.scene, files.library], overwrite=True) as scratch:
        made.to_zarr(scratch / files.scene.name)
        write_library(made.library, scratch / files.library.name)
    size = f"{_DEMO_SHAPE[0]} x {_DEMO_SHAPE[1]} pixels and {_DEMO_BANDS} bands"
    click.echo(f"Made a scene of {size}, with noise and stripes.")
    click.echo(f"Unmixing it in tiles of {_DEMO_TILE}; the first run also compiles the solver.")
    result = unmix(files.scene, files.library, output=files.result, tile=_DEMO_TILE, overwrite=True)
    rival = pixelwise_nnls(made)
    click.echo("\nAccuracy of the abundances (SRE; higher is better)")
    for method, maps in (("scene-unmix", result["abundance"]), ("per-pixel NNLS", rival)):
        click.echo(f"  {method:15}{sre(made.abundance, maps):5.1f} dB")
    written = {"Scene": files.scene, "Library": files.library, "Result": files.result}
    try:
        draw_comparison(made, result, rival, files.picture)
        written["Picture"] = files.picture
        written["Report"] = write_report(result, files.report)
    except MissingExtraError:
        click.echo("\nFor the picture and the report, install the 'plot' extra, scene-unmix[plot].")
    click.echo()
    for label, path in written.items():
        click.echo(f"{label:9}{os.path.relpath(path) if path.is_relative_to(path.cwd()) else path}")
