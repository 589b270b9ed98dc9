"""The commands that unmix: `run`, `plan`, `batch` and `demo`. Heavy imports wait until one runs."""

import json
import logging
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

import scene_unmix as su
from scene_unmix.cli import exits, flags
from scene_unmix.cli.flags import LibraryName, flag, switch
from scene_unmix.cli.settings import settings_option
from scene_unmix.core.arguments import fields_among
from scene_unmix.core.files import format_of, local_output, staged
from scene_unmix.core.notes import Level
from scene_unmix.core.paths import Location, locate
from scene_unmix.core.text import format_seconds, labelled
from scene_unmix.errors import ConvergenceWarning, InputError, MissingExtraError
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.progress import if_slow

log = logging.getLogger(__name__)

_LABEL_WIDTH = 12
# Files that a run cannot write, and whose names would mislead as those of a store
_PICTURE_SUFFIXES = (".html", ".htm", ".png", ".jpg", ".jp2")
_DATA_SUFFIXES = (".h5", ".hdf", ".mat", ".npy", ".xlsx", ".gpkg", ".shp")
DEMO_SHAPE, DEMO_BANDS, DEMO_TILE = (128, 160), 100, 64

_quiet_flag = switch("-q --quiet", "Print only warnings and errors.")


@click.command("run")
@click.argument("scene")
@click.argument("library", type=LibraryName())
@flag(
    "-o --output",
    "OUT.zarr",
    "Where to store the result: path or URL. OUT.tif, .img, .nc or .csv also exports it.",
    required=True,
)
@switch("--overwrite", "Replace an earlier result.")
@switch("--resume", "Carry on from the output's checkpoint, or add new dates to a series.")
@_quiet_flag
@settings_option
@flags.run
@flags.reference
@flags.scene
@flags.library
def run_command(
    scene: str, library: str, output: str, overwrite: bool, resume: bool, quiet: bool, **kwargs: Any
) -> None:
    """Unmix SCENE with the spectra of LIBRARY. Every setting can be left to the data.

    SCENE may be a series: a file with a time axis, or a folder or quoted pattern of dated products. It may
    also be a table of spectra.
    """
    started, maps = time.monotonic(), None
    with _held_cluster(flags.take_run_options(kwargs)) as options, exits.shown_log(quiet), _heard() as heard:
        with if_slow(lambda: log.info("Starting up, and opening the scene and the library")):
            from scene_unmix.api import unmix
            from scene_unmix.result.view import Result
            from scene_unmix.view.checks import checks
            from scene_unmix.view.summary import summarise_run

            if _names_maps(output, scene, library, overwrite, resume):
                maps, output = output, f"{output}.zarr"
            inputs, storage = _open_inputs(scene, library, kwargs)
        options |= {"overwrite": overwrite, "resume": resume, "storage_options": storage}
        result = Result(unmix(*inputs, output=output, progress=not quiet, **options))
    notes = checks(result)
    for note in notes:
        if note.level == Level.DOUBT and note.code not in heard:  # as with a result that was complete already
            click.echo(f"Warning: {note.text}", err=True)
    exported = None
    if maps:
        with exits.complaints_held():
            is_raster = format_of(maps) in ("geotiff", "envi")
            variables = "class_fraction" if is_raster and "class_fraction" in result.map_names else ()
            exported = su.export(result.dataset, maps, variables=variables, overwrite=overwrite or resume)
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
@switch("--json as_json", "Print the figures as JSON, with sizes in bytes.")
@settings_option
@flags.run
@flags.reference
@flags.scene
@flags.library
def plan_command(scene: str, library: str, as_json: bool, **kwargs: Any) -> None:
    """Print the tiles, memory, disk and time that `run` would take. No workers are started."""
    options = flags.take_run_options(kwargs)
    planned = su.plan(*_open_inputs(scene, library, kwargs)[0], **options)
    click.echo(json.dumps(planned.figures(), indent=1) if as_json else planned)


@click.command("batch")
@click.argument("scenes", nargs=-1, required=True)
@flag("--library", "LIB", "The spectral library, for all scenes.", type=LibraryName(), required=True)
@flag("-o --output", "DIR", "The folder for the results: path or URL.", required=True)
@flag("--summary", "FILE", "Where to write the summary.  [default: DIR/summary.json]")
@switch("--resume", "Skip finished scenes and carry on unfinished ones.  [default]")
@switch("--redo-changed", "Also replace results of other inputs or settings.")
@switch("--overwrite", "Start every scene again.")
@switch("--like-first", "Make the first scene's choices for all, so that they agree.")
@switch("--plan", "Only print what the batch would take; nothing is written.")
@switch("--json as_json", "With --plan: as JSON, with sizes in bytes.")
@_quiet_flag
@settings_option
@flags.run
@flags.reference
@flags.scene
@flags.library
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
    **kwargs: Any,
) -> None:
    """Unmix each of SCENES into a result of its own in DIR, on one cluster. * is a wildcard."""
    if overwrite and (resume or redo_changed):
        raise InputError("--overwrite starts every scene again: leave out --resume and --redo-changed")
    if not all(name.strip() for name in (*scenes, library, output)):
        raise InputError("A scene, --library or --output is empty: give a path or a URL")
    if as_json and not plan:
        raise InputError("--json goes with --plan; a batch that runs writes its summary as JSON anyway")
    given = flags.take_run_options(kwargs)
    if like_first and "like" in given:
        raise InputError("--like and --like-first each name the result to follow: pass only one of them")
    with _held_cluster(given) as options, exits.shown_log(quiet):
        with if_slow(lambda: log.info("Starting up")):
            from scene_unmix.cli.batch import Batch, Redo, plan_batch
            from scene_unmix.cli.batch_scenes import SceneRunner

        options |= {"progress": not quiet}
        runner = SceneRunner(library, flags.library.take(kwargs), flags.scene.take(kwargs), **options)
        if plan:
            return click.echo(plan_batch(runner, scenes, as_json))
        redo: Redo = "all" if overwrite else "changed" if redo_changed else "none"
        record = Batch(runner, scenes, output, summary, redo).run(like_first)
    counts = ", ".join(f"{count} {status}" for status, count in record.counts.items() if count)
    if record.exit_code:
        raise exits.Failure(f"Not every scene has its result ({counts}): see {record.file}", record.exit_code)
    if not quiet:
        warned = sum(bool(entry["warnings"]) for entry in record.entries.values())
        click.echo(f"Scenes:     {counts}" + (f"; {warned} with warnings" if warned else ""))
        click.echo(f"Summary:    {record.file}")


@click.command("demo")
@flag(
    "-o --output",
    "OUT",
    "The folder to fill; or the result itself, if it ends in .zarr.",
    default="scene-unmix-demo",
)
def demo_command(output: str) -> None:
    """Make a striped scene, unmix it in tiles, and score and draw the answer."""
    from scene_unmix.evaluate.demo import DemoFiles, draw_comparison, pixelwise_nnls
    from scene_unmix.evaluate.metrics import sre
    from scene_unmix.evaluate.synthetic import make_scene

    files = DemoFiles(local_output(output))
    click.get_current_context().call_on_close(files.record)  # also after a failure
    made = make_scene(DEMO_SHAPE, DEMO_BANDS, smoothness=8, chunks=DEMO_TILE)
    with staged([files.scene, files.library], overwrite=True) as scratch:
        made.to_zarr(scratch / files.scene.name)
        su.write_library(made.library, scratch / files.library.name)
    size = f"{DEMO_SHAPE[0]} x {DEMO_SHAPE[1]} pixels and {DEMO_BANDS} bands"
    click.echo(f"Made a scene of {size}, with noise and stripes.")
    click.echo(f"Unmixing it in tiles of {DEMO_TILE}; the first run also compiles the solver.")
    result = su.unmix(files.scene, files.library, output=files.result, tile=DEMO_TILE, overwrite=True)
    rival = pixelwise_nnls(made)
    click.echo("\nAccuracy of the abundances (SRE; higher is better)")
    for method, maps in (("scene-unmix", result["abundance"]), ("per-pixel NNLS", rival)):
        click.echo(f"  {method:15}{sre(made.abundance, maps):5.1f} dB")
    written = {"Scene": files.scene, "Library": files.library, "Result": files.result}
    try:
        draw_comparison(made, result, rival, files.picture)
        written["Picture"] = files.picture
        written["Report"] = su.report(result, files.report)
    except MissingExtraError:
        click.echo("\nFor the picture and the report, install the 'plot' extra, scene-unmix[plot].")
    click.echo()
    for label, path in written.items():
        click.echo(f"{label:9}{os.path.relpath(path) if path.is_relative_to(path.cwd()) else path}")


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


def _open_inputs(scene: str, library: str, kwargs: dict[str, Any]) -> tuple[tuple[Any, Any], Any]:
    """The scene and the library as the flags describe them, and the storage options for any URL."""
    from scene_unmix.readers.sources import open_dates

    how = flags.scene.take(kwargs)
    storage = how.get("storage_options")
    dates = open_dates(scene, **how)
    return (dates, su.open_library(library, storage_options=storage, **flags.library.take(kwargs))), storage
