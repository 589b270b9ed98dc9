"""The commands for inputs: `inspect`, `convert` and `extract`. Heavy imports wait until one runs."""

import json
from collections import Counter
from typing import Any

import click

import scene_unmix as su
from scene_unmix.cli import flags
from scene_unmix.cli.flags import choice, flag, switch
from scene_unmix.core.files import local_output, refuse_inputs, staged
from scene_unmix.core.paths import Location, locate
from scene_unmix.core.text import labelled
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.libraries import CLASSES, PREFIX, is_builtin

_LIBRARY_SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".sli", ".lib", ".xlsx", ".xlsm", ".xls")
_FIELD_SUFFIXES = (".asd", ".sig", ".sed", ".gpkg", ".geojson")


@click.command("inspect")
@click.argument("file", default=PREFIX)
@choice("--as kind", ["scene", "library", "result"], "What FILE is, if in doubt.")
@switch("--json as_json", "Print the same lines as a JSON object.")
@flags.keep_hazy
@flags.scene
@flags.library
def inspect_command(file: str, kind: str | None, as_json: bool, keep_hazy: bool, **kwargs: Any) -> None:
    """Show what is understood of a scene, a library or a result. Without FILE, list the ready libraries."""
    if file in (PREFIX, PREFIX.rstrip(":")):
        return _show({PREFIX + name: ", ".join(classes) for name, classes in CLASSES.items()}, as_json)
    options = flags.scene.take(kwargs)
    place = Location(file) if is_builtin(file) else locate(file, options.get("storage_options"))
    shared = {key: options[key] for key in ("variable", "storage_options") if key in options}
    for_library = shared | flags.library.take(kwargs)
    kinds = ["library"] if is_builtin(file) else [kind] if kind else _kinds(place)
    errors = []
    for candidate in kinds:
        try:
            how = for_library if candidate == "library" else options
            lines, has_data = _summarise(place, candidate, how, keep_hazy)
            break
        except MissingFileError:
            raise
        except InputError as error:
            errors.append(f"As a {candidate}: {error}." if len(kinds) > 1 else str(error))
    else:
        raise InputError(" ".join(errors))
    _show(lines, as_json)
    if not has_data:
        raise InputError(f"{place} has no data: every pixel is a fill value or masked")


@click.command("convert")
@click.argument("scene")
@click.argument("output")
@flag("--chunk", None, "Rows and columns of a chunk.  [default: 128]", type=click.IntRange(min=1))
@switch("--overwrite", "Replace an earlier conversion at OUTPUT.")
@flags.scene
def convert_command(scene: str, output: str, chunk: int | None, overwrite: bool, **kwargs: Any) -> None:
    """Copy SCENE to a Zarr store that is quick to unmix, with its scale and masks applied."""
    from rich.console import Console
    from rich.progress import Progress

    from scene_unmix.readers.scenes.convert import convert_scene
    from scene_unmix.readers.scenes.scene import open_scene

    opened = open_scene(scene, **flags.scene.take(kwargs))
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Converting", total=None)
        path = convert_scene(
            opened,
            output,
            chunk=chunk,
            overwrite=overwrite,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    for note in opened.attrs.get("notes", ()):
        click.echo(note)
    click.echo("Wrote {} rows x {} columns x {} bands to {}".format(*opened.shape, path))


@click.command("extract")
@click.argument("scene")
@flag("-o --output", None, "The CSV file to write.", type=click.Path(dir_okay=False), default="library.csv")
@flag("-n count", None, "How many endmembers.  [default: estimated]", type=click.IntRange(1))
@flag("--regions", "FILE", "Take the spectra under these points, polygons or class raster.")
@flag("--class-column", "TITLE", "The column of the regions that holds their classes.")
@flag("--layer", "NAME", "The layer of the regions, in a file with several.")
@flag("--per-class", None, "The most spectra for one class.  [default: 20]", type=click.IntRange(1))
@flag("--seed", None, "Of the random starts.", type=click.IntRange(0), default=0)
@flags.overwrite
@flags.scene
def extract_command(
    scene: str, output: str, count: int | None, regions: str | None, seed: int, overwrite: bool, **kwargs: Any
) -> None:
    """Take spectra from SCENE, the purest or those in --regions, and save them as a library for `run`."""
    from scene_unmix.readers.scenes.reader import window_reader
    from scene_unmix.readers.scenes.scene import open_scene

    given = {key: value for key in ("class_column", "layer", "per_class") if (value := kwargs.pop(key))}
    if given and regions is None:
        raise click.UsageError(f"--{next(iter(given)).replace('_', '-')} needs --regions")
    if count and regions is not None:
        raise click.UsageError("with --regions, set the number of spectra with --per-class, not -n")
    target = local_output(output)
    if target.suffix.lower() != ".csv":
        raise InputError(f"the library is saved as CSV: name it {target.stem}.csv")
    opening = flags.scene.take(kwargs)
    cube = open_scene(scene, **opening)
    refuse_inputs([target], [file.url for file in window_reader(cube).files])
    with staged([target], overwrite) as scratch:
        if regions is None:
            library = su.extract_endmembers(cube, count, seed)
        else:
            options = opening.get("storage_options")
            library = su.library_from_regions(cube, regions, seed=seed, storage_options=options, **given)
        su.write_library(library, scratch / target.name)
    if regions is None:
        remark = "" if count else " (an estimate; choose another number with -n)"
    else:
        sizes = Counter(library["class"].to_numpy())
        remark = ": " + ", ".join(f"{size} of {label}" for label, size in sizes.items())
    click.echo(f"Wrote {len(library)} endmember{'s' * (len(library) > 1)} to {output}{remark}")


def _show(lines: dict[str, str], as_json: bool) -> None:
    width = max(map(len, lines)) + 2
    click.echo(json.dumps(lines, indent=2) if as_json else labelled(lines.items(), width))


def _kinds(place: Location) -> list[str]:
    """What the file may be, likeliest first."""
    from scene_unmix.readers.envi_header import find_header, read_header
    from scene_unmix.result.folder import stores_in

    if place.name.endswith("_MTL.txt"):  # Landsat's metadata stand for the scene.
        return ["scene"]
    if place.suffix in _LIBRARY_SUFFIXES + _FIELD_SUFFIXES:
        return ["library"]
    if (group := place.child("zarr.json")).is_file():
        return ["result" if b'"format_version"' in group.read(0, group.size()) else "scene"]
    if (stores := stores_in(place)) and _kinds(stores[0]) == ["result"]:
        return ["result"]
    is_array = place.suffix in (".mat", ".npy", ".npz")
    if is_array or any(name.lower().endswith((".txt", *_FIELD_SUFFIXES)) for name in place.names()):
        return ["scene", "library"]
    header = find_header(place)
    file_type = read_header(header).get("file type", "") if header else ""
    return ["library" if "library" in file_type.lower() else "scene"]


def _summarise(
    place: Location, kind: str, options: dict[str, Any], keep_hazy: bool
) -> tuple[dict[str, str], bool]:
    """The lines, and False for a scene that is known to hold no data."""
    from scene_unmix.view import summary

    if kind == "result":
        result = flags.read_result(
            place.url, storage_options=options.get("storage_options"), keep_hazy=keep_hazy
        )
        return summary.summarise_result(result, str(place)), True
    if kind == "library":
        return summary.summarise_library(su.open_library(place.url, **options)), True
    from scene_unmix.readers.series import Series
    from scene_unmix.readers.sources import open_dates

    scene = open_dates(place, **options)
    if isinstance(scene, Series):  # Its first date stands for all, and may well be empty.
        first = scene.scenes[0]
        lines = summary.summarise_scene(first, summary.sample_spectra(first))
        return scene.summary() | {"first date": lines.pop("scene")} | lines, True
    sample = summary.sample_spectra(scene)
    return summary.summarise_scene(scene, sample), sample.size != scene.size or bool((sample == sample).any())
