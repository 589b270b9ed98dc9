"""The maps to export, stored or derived, and their planes: named, and read strip by strip."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from scene_unmix.core.dates import date_labels
from scene_unmix.core.text import printable
from scene_unmix.core.windows import spans
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import map_coords
from scene_unmix.geo.rasters import LOOKUP, Lookup
from scene_unmix.result.colours import FLAGGED_COLOUR, Colours
from scene_unmix.result.cover import EMPTY, FLAGGED, UNEXPLAINED, cover_colours
from scene_unmix.result.reconstruction import reconstruct
from scene_unmix.result.schema import NO_DATA
from scene_unmix.result.tally import has_data, is_clear
from scene_unmix.result.view import Result

STRIP_PIXELS = 2**22


def dominant_class(result: Result, colours: Colours | None) -> xr.Variable:
    """Each pixel's largest class, from 1 in the library's order, so that neighbouring scenes' codes agree.

    0 is no data. After the classes come "no material" and "flagged". Without classes, spectra stand for them.
    """
    dim, names = result.dim, result.names
    categories = [EMPTY, *names, UNEXPLAINED, FLAGGED]
    if len(categories) > 2**16:
        raise InputError(f"{len(names):,} classes are more than a class raster holds: group the spectra")
    maps = result.amounts if result.amounts.chunks else result.amounts.chunk({dim: 1})
    largest = maps.max(dim, skipna=False)
    winner = maps.fillna(0).argmax(dim, skipna=False).data.map_blocks((result.counted + 1).take, dtype=int)
    codes = largest.copy(data=winner).where(largest > 0, len(names) + 1)
    codes = codes.where(is_clear(result.flags), len(names) + 2).where(has_data(result.flags), 0)
    palette = cover_colours(result, colours)
    attrs = {
        "long_name": "the class that covers most of the pixel",
        "category_names": [printable(name) for name in categories],
        "category_colours": ["#000000", *(palette[name] for name in names), "#ffffff", FLAGGED_COLOUR],
    }
    return xr.Variable(codes.dims, codes.data.astype(np.min_scalar_type(len(categories) - 1)), attrs)


def cleaned_cube(result: Result, scratch: Path) -> xr.Variable:
    """The reconstruction as (band, y, x), after the time if there is one.

    It is computed for all bands at once and written a band at a time, so it passes through `scratch`.
    """
    import dask.array as da

    cube = reconstruct(result).transpose(..., "band", "y", "x")
    chunks = (*(1 for _ in cube.dims[:-2]), *(max(sizes) for sizes in cube.data.chunks[-2:]))
    store = zarr.create_array(scratch, shape=cube.shape, chunks=chunks, dtype="float32", compressors=None)
    cube.data.store(store, lock=False, scheduler="synchronous")
    attrs = {"long_name": "the scene as the library explains it, without noise and stripes"}
    return xr.Variable(cube.dims, da.from_zarr(store), attrs)


def orthorectify(maps: xr.Dataset, lookup: Lookup) -> xr.Dataset:
    """Each map on the lookup table's grid, lazily. Cells take their pixel's value unchanged, as NASA's do."""
    shape = lookup.rows.shape
    rest = maps.drop_dims(["y", "x"]).drop_vars([LOOKUP, "spatial_ref"], errors="ignore")
    for name in Result(maps).map_names:
        array = maps[name].variable.transpose(..., "y", "x")
        outside: float = NO_DATA if name == "flags" else 0
        if array.dtype.kind != "u":
            array, outside = array.astype("float32"), np.nan
        planes = array.chunk(dict.fromkeys(array.dims, 1) | {"y": -1, "x": -1}).data
        chunks = *planes.chunks[:-2], *shape
        warped = planes.map_blocks(partial(_look_up, lookup, outside), chunks=chunks, meta=planes._meta)
        rest[name] = (array.dims, warped, array.attrs)
    return rest.assign_coords(map_coords(lookup.wkt, lookup.transform, shape))


def _look_up(lookup: Lookup, outside: float, plane: np.ndarray) -> np.ndarray:
    return np.where(lookup.rows >= 0, plane[..., lookup.rows, lookup.cols], plane.dtype.type(outside))


def bands(maps: xr.Dataset) -> list[tuple[str, xr.Variable]]:
    """Every (y, x) plane with its name: the material's, after the variable's if several have materials."""
    planes = []
    stacks = sum(array.ndim > 2 for array in maps.data_vars.values())
    for name, array in maps.data_vars.items():
        variable = array.variable.transpose(..., "y", "x")
        prefix = f"{name}: " if stacks > 1 and variable.ndim > 2 else ""
        labelled = zip(plane_labels(array), np.ndindex(variable.shape[:-2]), strict=True)
        planes += [(f"{prefix}{label}", variable[index]) for label, index in labelled]
    return planes


def plane_labels(array: xr.DataArray) -> list[str]:
    """A name for each (y, x) plane of a map, in the order in which they are stored."""
    axes = [_labels(array, str(dim)) for dim in array.dims if dim not in ("y", "x")]
    return [" ".join(parts) or str(array.name) for parts in product(*axes)]


def _labels(array: xr.DataArray, dim: str) -> list[str]:
    if dim == "band" and "wavelength" in array.coords:
        return [f"{nm:g} nm" for nm in array["wavelength"].values]
    if dim == "time":
        return date_labels(array["time"].values)
    return [f"band {label}" if dim == "band" else str(label) for label in array[dim].values]


def band_centres(maps: xr.Dataset) -> dict[str, np.ndarray]:
    """The wavelengths and widths, in nm, of a file that holds a cube."""
    names = ("wavelength", "fwhm") if "band" in maps.dims else ()
    return {name: maps[name].values for name in names if name in maps.coords}


def stored_type(maps: xr.Dataset) -> np.dtype:
    """Codes stay whole numbers if the file holds nothing else."""
    kind = np.result_type(*(array.dtype for array in maps.data_vars.values()))
    return (kind if kind in (np.uint8, np.uint16) else np.dtype("float32")).newbyteorder("<")


def categories(maps: xr.Dataset | xr.DataArray) -> list[tuple[str, str]]:
    """The name and colour of each code, for a class raster."""
    attrs = (next(iter(maps.values())) if isinstance(maps, xr.Dataset) else maps).attrs
    return list(zip(attrs.get("category_names", ()), attrs.get("category_colours", ()), strict=True))


def strips(plane: xr.Variable, kind: np.dtype) -> Iterator[tuple[slice, np.ndarray]]:
    """Whole rows, cut where the plane's chunks end."""
    height, width = plane.shape
    step = plane.chunks[0][0] if plane.chunks else 1
    for rows in spans(height, step * max(1, STRIP_PIXELS // (step * width))):
        yield rows, plane[rows].compute(scheduler="synchronous").values.astype(kind, copy=False)
