"""Maps that a result does not store, but that follow from it."""

from pathlib import Path

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.results.colours import FLAGGED_COLOUR, Colours
from scene_unmix.io.results.cover import amounts, counted, cover_colours, cover_dim
from scene_unmix.io.results.reconstruction import reconstruct
from scene_unmix.io.results.shares import EMPTY, FLAGGED, UNEXPLAINED
from scene_unmix.io.text import printable

DOMINANT, CLEANED = "dominant_class", "reconstruction"


def dominant_class(result: xr.Dataset, colours: Colours | None = None) -> xr.DataArray:
    """Each pixel's largest class, from 1 in the library's order, so that neighbouring scenes' codes agree.

    0 is no data. After the classes come "no material" and "flagged". Without classes, spectra stand for them.
    """
    dim, positions = cover_dim(result), counted(result)
    names = [str(name) for name in result[dim].values]
    categories = [EMPTY, *names, UNEXPLAINED, FLAGGED]
    if len(categories) > 2**16:
        raise InputError(f"{len(names):,} classes are more than a class raster holds: group the spectra")
    maps = amounts(result).variable.isel({dim: positions})
    maps = maps if maps.chunks else maps.chunk({dim: 1})
    largest = maps.max(dim, skipna=False)
    winner = maps.fillna(0).argmax(dim, skipna=False).data.map_blocks((positions + 1).take, dtype=int)
    codes = largest.copy(data=winner).where(largest > 0, len(names) + 1)
    if "flags" in result:
        codes = codes.where(result["flags"].variable == 0, len(names) + 2)
    codes = codes.where(largest.notnull(), 0).astype(np.min_scalar_type(len(categories) - 1))
    palette = cover_colours(result, colours)
    attrs = {
        "long_name": "the class that covers most of the pixel",
        "category_names": [printable(name) for name in categories],
        "category_colours": ["#000000", *(palette[name] for name in names), "#ffffff", FLAGGED_COLOUR],
    }
    return xr.DataArray(codes.data, dims=codes.dims, attrs=attrs)


def cleaned_cube(result: xr.Dataset, scratch: Path) -> xr.DataArray:
    """The reconstruction as (band, y, x), after the time if there is one.

    It is computed for all bands at once and written a band at a time, so it passes through `scratch`.
    """
    import dask.array as da
    import zarr

    cube = reconstruct(result).transpose(..., "band", "y", "x")
    chunks = (*(1 for _ in cube.dims[:-2]), *(max(sizes) for sizes in cube.data.chunks[-2:]))
    store = zarr.create_array(
        str(scratch), shape=cube.shape, chunks=chunks, dtype="float32", compressors=None
    )
    cube.data.store(store, lock=False, scheduler="synchronous")
    attrs = {"long_name": "the scene as the library explains it, without noise and stripes"}
    return cube.copy(data=da.from_zarr(store)).assign_attrs(attrs)
