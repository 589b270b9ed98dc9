"""Choosing a result's maps, putting them on a map grid, and reading them strip by strip."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io import georef
from scene_unmix.io.lookup import LOOKUP, Lookup
from scene_unmix.io.window import spans

_STRIP_PIXELS = 2**22


def map_names(result: xr.Dataset) -> list[str]:
    return [str(name) for name, array in result.data_vars.items() if {"y", "x"} <= set(array.dims)]


def select_maps(result: xr.Dataset, variables: Sequence[str]) -> xr.Dataset:
    for name in variables:
        if name not in map_names(result):
            raise InputError(f"The result has no map '{name}'; choose from {', '.join(map_names(result))}")
    return result[list(dict.fromkeys(variables))]


def found_spectra(result: xr.Dataset) -> np.ndarray:
    peak = result["peak_abundance"] if "peak_abundance" in result else result["abundance"].max(("y", "x"))
    return np.flatnonzero(peak.values > 0)


def orthorectify(result: xr.Dataset, lookup: Lookup) -> xr.Dataset:
    """Each map on the lookup table's grid, lazily. Cells take their pixel's value unchanged, as NASA's do."""
    shape = lookup.rows.shape
    rest = result.drop_dims(["y", "x"]).drop_vars([LOOKUP, "spatial_ref"], errors="ignore")
    for name in map_names(result):
        array = result[name].variable.transpose(..., "y", "x").astype("float32")
        planes = array.chunk(dict.fromkeys(array.dims, 1) | {"y": -1, "x": -1}).data
        warped = planes.map_blocks(
            partial(_look_up, lookup), chunks=(*planes.chunks[:-2], *shape), meta=planes._meta
        )
        rest[name] = (array.dims, warped, array.attrs)
    return rest.assign_coords(georef.map_coords(lookup.wkt, lookup.transform, shape))


def _look_up(lookup: Lookup, plane: np.ndarray) -> np.ndarray:
    return np.where(lookup.rows >= 0, plane[..., lookup.rows, lookup.cols], np.float32("nan"))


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
            planes += [
                (f"{prefix}{label}", variable[i]) for i, label in enumerate(maps[variable.dims[0]].values)
            ]
    return planes


def strips(plane: xr.Variable) -> Iterator[tuple[slice, np.ndarray]]:
    """Whole rows, cut where the plane's chunks end."""
    height, width = plane.shape
    step = plane.chunks[0][0] if plane.chunks else 1
    for rows in spans(height, step * max(1, _STRIP_PIXELS // (step * width))):
        yield rows, plane[rows].compute(scheduler="synchronous").values.astype("<f4", copy=False)
