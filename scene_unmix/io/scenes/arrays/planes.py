"""One variable a band, as odc-stac, GDAL and ACOLITE write a scene, joined into one array."""

import re
from collections.abc import Sequence

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.products.table import COMMON
from scene_unmix.io.scenes.arrays.cubes import StackedCube
from scene_unmix.io.scenes.arrays.entries import Entries, Entry, dim_role, is_time, leaf, listing
from scene_unmix.io.scenes.meaning.quality import is_quality_layer
from scene_unmix.io.scenes.product import Cube, Request
from scene_unmix.io.sensors import band_key, sensor_of_bands
from scene_unmix.io.wavelengths import WAVELENGTH

_PER_BAND = {"scale_factor": 1, "add_offset": 0, "fwhm": np.nan, "bbl": 1}
_NAMED = "named bands"


def is_plane(entry: Entry) -> bool:
    """Whether it is one image, or one for each time."""
    if not entry.dims:
        return entry.numeric and len(entry.shape) == 2
    lengths = zip(entry.dims, entry.shape, strict=True)
    axes = [dim for dim, size in lengths if not is_time(dim) and (size > 1 or dim_role(dim) in ("y", "x"))]
    return entry.numeric and len(axes) == 2


def image_planes(entries: Entries) -> list[str]:
    """The planes that are neither coordinates nor quality flags."""
    return [
        name
        for name, entry in entries.items()
        if is_plane(entry)
        and not (entry.is_coord or dim_role(leaf(name)) or is_quality_layer(leaf(name), entry.attrs))
        and not any(dim_role(dim) == "band" and size > 1 for dim, size in zip(entry.dims, entry.shape))  # noqa: B905
        and not name.endswith(("_bnds", "_bounds"))
    ]


def band_order(names: Sequence[str]) -> list[str]:
    """By number, or by wavelength where the names are words such as blue."""
    sensor = sensor_of_bands(names) or COMMON

    def place(name: str) -> list[tuple[float, str]]:
        key, band = band_key(name) or name, sensor.band(name)
        if band and not key.startswith("B"):
            return [(band.centre, "")]
        return [(float(n or 0), text) for n, text in re.findall(r"(\d+(?:\.\d+)?)|(\D+)", key)]

    return sorted(names, key=place)


def choose_planes(entries: Entries, request: Request, ordered: bool) -> list[str]:
    """The variables that are the bands, in order; none if the scene is not stored that way.

    `ordered` says that the order of `entries` is their owner's, and not that of a file's index.
    """
    planes, wanted = image_planes(entries), request.variable
    if wanted and "," in wanted:
        names = [name.strip() for name in wanted.split(",")]
        if unknown := [name for name in names if name not in planes]:
            raise InputError(f"There is no band '{unknown[0]}'; the variables are {listing(entries)}")
        return names
    families: dict[str, list[str]] = {}
    for name in planes:
        if match := re.fullmatch(r"(\D+?)_?\d+(\.\d+)?[aA]?(_?nm|_\d+m)?", leaf(name)):
            families.setdefault(match[1], []).append(name)
    families = {prefix: names for prefix, names in families.items() if len(names) > 2}
    if wanted:
        return band_order(families.get(wanted, []))
    named = [name for name in planes if band_key(leaf(name))]
    if len({band_key(leaf(name)) for name in named}) == len(named) > 1:
        families = {key: names for key, names in families.items() if not set(names) <= set(named)}
        families[_NAMED] = named
    if len(families) > 1:
        raise InputError(
            f"The file holds several sets of bands ({', '.join(families)}); choose one with --variable, "
            "which also takes a list of names"
        )
    chosen = next(iter(families.values()), [])
    if request.band_count == len(planes) > max(len(chosen), 1) or (
        not chosen and len(planes) > 2 and entries[planes[0]].dims
    ):
        chosen = planes
    numbered = all(re.search(r"\d[aA]?$", name) for name in chosen)
    return chosen if ordered and not numbered else band_order(chosen)


def stack_planes(entries: Entries, names: Sequence[str]) -> Entry:
    planes = [entries[name] for name in names]
    first = planes[0]
    for name, plane in zip(names, planes, strict=True):
        if (plane.shape, plane.dims) != (first.shape, first.dims):
            raise InputError(
                f"The bands {names[0]} {first.shape} and {name} {plane.shape} lie on different grids; "
                "resample them to one, or list those of one grid with --variable"
            )
    labels, titles = [leaf(name) for name in names], [plane.attrs.get("long_name") for plane in planes]
    titled = all(map(band_key, titles)) and len(set(map(str, titles))) == len(titles)
    attrs = first.attrs | {"long_name": titles if titled and not any(map(band_key, labels)) else labels}
    for key in {key for plane in planes for key in plane.attrs}:
        if key in _PER_BAND or re.fullmatch(WAVELENGTH, key):
            attrs[key] = [np.ravel(plane.attrs.get(key, _PER_BAND.get(key, np.nan)))[0] for plane in planes]
        elif key in ("_FillValue", "nodata", "missing_value"):
            attrs[key] = np.concatenate([np.ravel(plane.attrs.get(key, [])) for plane in planes]).tolist()

    def cube(axes: tuple[int, ...]) -> Cube:
        return StackedCube(tuple(plane.cube(axes[:2]) for plane in planes))

    dims = [f"one_{dim}" if dim_role(dim) == "band" else dim for dim in first.dims or ("y", "x")]
    dtype = np.result_type(*(plane.dtype for plane in planes))
    return Entry((*first.shape, len(planes)), dtype, first.load, cube, (*dims, "band"), attrs)
