import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from scene_unmix.cli import exits
from scene_unmix.cli.flags.library_options import LibraryName, library_options, pop_library_options
from scene_unmix.cli.flags.run_options import held_cluster, run_options, shown_log, take_run_options
from scene_unmix.cli.flags.scene_options import scene_options, take_scene_options
from scene_unmix.cli.flags.settings import settings_option
from scene_unmix.errors import ConvergenceWarning, InputError
from scene_unmix.pipeline.planning.sizes import format_seconds
from scene_unmix.pipeline.progress import if_slow

log = logging.getLogger(__name__)

_OTHER_FILES = (
    ".html",
    ".htm",
    ".png",
    ".jpg",
    ".jp2",
    ".h5",
    ".hdf",
    ".mat",
    ".npy",
    ".xlsx",
    ".gpkg",
    ".shp",
)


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
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
@settings_option
@run_options
@scene_options
@library_options
def command(
    scene: str, library: str, output: str, overwrite: bool, resume: bool, quiet: bool, **flags: Any
) -> None:
    """Unmix SCENE with the spectra of LIBRARY. Every setting can be left to the data.

    SCENE may be a series: a file with a time axis, or a folder or quoted pattern of dated products. It may
    also be a table of spectra.
    """
    started, maps = time.monotonic(), None
    with held_cluster(take_run_options(flags)) as options, shown_log(quiet), _heard() as heard:
        with if_slow(lambda: log.info("Starting up, and opening the scene and the library")):
            from scene_unmix.api import unmix
            from scene_unmix.cli import summary
            from scene_unmix.io.export.endings import format_of
            from scene_unmix.io.files.paths import Location
            from scene_unmix.view.checks import checks

            if _names_maps(output, scene, library, overwrite, resume):
                maps, output = output, f"{output}.zarr"
            inputs, storage = open_inputs(scene, library, flags)
        options |= {"overwrite": overwrite, "resume": resume, "storage_options": storage}
        result = unmix(*inputs, output=output, progress=not quiet, **options)
    findings = checks(result)
    for finding in findings:
        if finding.warning and finding.text not in heard:  # as with a result that was complete already
            click.echo(f"Warning: {finding.text}", err=True)
    exported = None
    if maps:
        from scene_unmix.io.export.files import export_result

        with exits.complaints_held():
            is_raster = format_of(maps) in ("geotiff", "envi")
            variables = "class_fraction" if is_raster and "class_fraction" in result else ()
            exported = export_result(result, maps, variables=variables, overwrite=overwrite or resume)
    if not quiet:
        rows = [*summary.rows(result, findings), ("Time", format_seconds(time.monotonic() - started))]
        rows.append(("Result", str(Location(output))))
        if exported:
            rows.append(("Exported", "\n".join([str(exported.path), *exported.notes])))
        click.echo(summary.laid_out(rows))


def _names_maps(output: str, scene: str, library: str, overwrite: bool, resume: bool) -> bool:
    """Whether `output` is a file to export. The result is stored beside it, for `report` and --resume."""
    from scene_unmix.io.export.endings import format_of
    from scene_unmix.io.files.paths import locate

    if not output.strip():
        return False
    place = locate(output)
    if place.is_local and place.is_dir() and place.child("zarr.json").is_file() and resume:
        return False  # Earlier releases stored a result under any name.
    if place.suffix.lower() in _OTHER_FILES:
        raise InputError(f"-o cannot write {place.name}: end it in .zarr, or in .tif, .img, .nc or .csv")
    if format_of(output) is None:
        return False
    from scene_unmix.io.export.files import check_export

    check_export(output, scene, library, overwrite or (resume and locate(f"{output}.zarr").is_dir()))
    return True


@contextmanager
def _heard() -> Iterator[set[str]]:
    """The texts of the warnings that are shown meanwhile."""
    texts, show = set(), warnings.showwarning

    def note(message: Warning | str, *where: Any, **more: Any) -> None:
        texts.add(str(message))
        show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        warnings.simplefilter("ignore", ConvergenceWarning)  # The checks say it, whatever the filters.
        yield texts


def open_inputs(scene: str, library: str, flags: dict[str, Any]) -> tuple[tuple[Any, Any], Any]:
    """The scene and the library as the flags describe them, and the storage options for any URL."""
    from scene_unmix.io.libraries.opening import open_library
    from scene_unmix.io.series.opening import open_dates

    how = take_scene_options(flags)
    storage = how.get("storage_options")
    opened = (
        open_dates(scene, **how),
        open_library(library, storage_options=storage, **pop_library_options(flags)),
    )
    return opened, storage
