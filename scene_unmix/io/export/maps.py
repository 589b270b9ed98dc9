"""Listing a result's maps, putting them on a map grid, and reading them strip by strip."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from scene_unmix.io.geo import georef
from scene_unmix.io.geo.lookup import LOOKUP, Lookup
from scene_unmix.io.results.cover import NO_DATA, flag_masks, map_names, peaks
from scene_unmix.io.scenes.window import spans
from scene_unmix.io.series.results import date_labels

_STRIP_PIXELS = 2**22


def found_spectra(result: xr.Dataset) -> np.ndarray:
    if "peak_abundance" not in result:
        result = result.assign(peak_abundance=result["abundance"].max(("y", "x")))
    return np.flatnonzero(peaks(result) > 0)


def orthorectify(result: xr.Dataset, lookup: Lookup) -> xr.Dataset:
    """Each map on the lookup table's grid, lazily. Cells take their pixel's value unchanged, as NASA's do."""
    shape = lookup.rows.shape
    rest = result.drop_dims(["y", "x"]).drop_vars([LOOKUP, "spatial_ref"], errors="ignore")
    for name in map_names(result):
        array = result[name].variable.transpose(..., "y", "x")
        outside: float = flag_masks(result).get(NO_DATA, 0) if name == "flags" else 0
        if array.dtype.kind != "u":
            array, outside = array.astype("float32"), np.nan
        planes = array.chunk(dict.fromkeys(array.dims, 1) | {"y": -1, "x": -1}).data
        warped = planes.map_blocks(
            partial(_look_up, lookup, outside), chunks=(*planes.chunks[:-2], *shape), meta=planes._meta
        )
        rest[name] = (array.dims, warped, array.attrs)
    return rest.assign_coords(georef.map_coords(lookup.wkt, lookup.transform, shape))


def _look_up(lookup: Lookup, outside: float, plane: np.ndarray) -> np.ndarray:
    return np.where(lookup.rows >= 0, plane[..., lookup.rows, lookup.cols], plane.dtype.type(outside))


def bands(maps: xr.Dataset) -> list[tuple[str, xr.Variable]]:
    """Every (y, x) plane with its name: the material's, after the variable's if several have materials."""
    planes = []
    stacks = sum(array.ndim > 2 for array in maps.data_vars.values())
    for name, array in maps.data_vars.items():
        variable = array.variable.transpose(..., "y", "x")
        if variable.ndim == 2:
            planes.append((str(name), variable))
        else:
            prefix = f"{name}: " if stacks > 1 else ""
            planes += [(f"{prefix}{label}", variable[i]) for i, label in enumerate(plane_labels(array))]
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
    return {name: maps[name].values for name in ("wavelength", "fwhm") if name in maps.coords}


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
    for rows in spans(height, step * max(1, _STRIP_PIXELS // (step * width))):
        yield rows, plane[rows].compute(scheduler="synchronous").values.astype(kind, copy=False)
