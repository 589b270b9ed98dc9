"""`scene-unmix inspect`"""

import json
from typing import TYPE_CHECKING, Any

import click

from scene_unmix.cli.flags.library_options import library_options, pop_library_options
from scene_unmix.cli.flags.scene_options import scene_options, take_scene_options
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.io.libraries.builtin_names import CLASSES, PREFIX, is_builtin
from scene_unmix.io.text import printable

if TYPE_CHECKING:
    from scene_unmix.io.files.paths import Location

_LIBRARY_SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".sli", ".lib", ".xlsx", ".xlsm", ".xls")
_FIELD_SUFFIXES = (".asd", ".sig", ".sed", ".gpkg", ".geojson")


@click.command()
@click.argument("file", default=PREFIX)
@click.option(
    "--as", "kind", type=click.Choice(["scene", "library", "result"]), help="What FILE is, if in doubt."
)
@click.option("--json", "as_json", is_flag=True, help="Print the same lines as a JSON object.")
@scene_options
@library_options
def command(file: str, kind: str | None, as_json: bool, **kwargs: Any) -> None:
    """Show what is understood of a scene, a library or a result. Without FILE, list the ready libraries."""
    if file in (PREFIX, PREFIX.rstrip(":")):
        return _show({PREFIX + name: ", ".join(classes) for name, classes in CLASSES.items()}, as_json)
    from scene_unmix.io.files.paths import Location, locate

    options = take_scene_options(kwargs)
    place = Location(file) if is_builtin(file) else locate(file, options.get("storage_options"))
    shared = {key: options[key] for key in ("variable", "storage_options") if key in options}
    for_library = shared | pop_library_options(kwargs)
    kinds = ["library"] if is_builtin(file) else [kind] if kind else _kinds(place)
    errors = []
    for candidate in kinds:
        try:
            lines, has_data = _summarise(place, candidate, for_library if candidate == "library" else options)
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


def _show(lines: dict[str, str], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(lines, indent=2))
    else:
        width = max(map(len, lines)) + 2
        for label, text in lines.items():
            for index, line in enumerate(text.split("\n")):
                click.echo(f"{'' if index else label:{width}}{printable(line)}")


def _kinds(place: "Location") -> list[str]:
    """What the file may be, likeliest first."""
    from scene_unmix.io.envi_header import find_header, read_header
    from scene_unmix.io.results.joining import stores_in

    if place.name.endswith("_MTL.txt"):  # Landsat's metadata stand for the scene.
        return ["scene"]
    if place.suffix in _LIBRARY_SUFFIXES + _FIELD_SUFFIXES:
        return ["library"]
    if (group := place.child("zarr.json")).is_file():
        return ["result" if b'"format_version"' in group.read(0, group.size()) else "scene"]
    if (stores := stores_in(place)) and _kinds(stores[0]) == ["result"]:
        return ["result"]
    if place.suffix in (".mat", ".npy", ".npz") or any(
        name.lower().endswith((".txt", *_FIELD_SUFFIXES)) for name in place.names()
    ):
        return ["scene", "library"]
    header = find_header(place)
    return [
        "library" if header and "library" in read_header(header).get("file type", "").lower() else "scene"
    ]


def _summarise(place: "Location", kind: str, options: dict[str, Any]) -> tuple[dict[str, str], bool]:
    """The lines, and False for a scene that is known to hold no data."""
    from scene_unmix.view import inspection

    if kind == "result":
        from scene_unmix.io.results.opening import open_result

        return inspection.summarise_result(
            open_result(place.url, options.get("storage_options")), str(place)
        ), True
    if kind == "library":
        from scene_unmix.io.libraries.opening import open_library

        return inspection.summarise_library(open_library(place.url, **options)), True
    from scene_unmix.io.series.opening import open_dates
    from scene_unmix.io.series.series import Series

    scene = open_dates(place, **options)
    if isinstance(scene, Series):  # Its first date stands for all, and may well be empty.
        first = scene.scenes[0]
        lines = inspection.summarise_scene(first, inspection.sample_spectra(first))
        return scene.summary() | {"first date": lines.pop("scene")} | lines, True
    sample = inspection.sample_spectra(scene)
    return inspection.summarise_scene(scene, sample), sample.size != scene.size or bool(
        (sample == sample).any()
    )
