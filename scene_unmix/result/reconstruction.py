"""The clean cube that a result explains."""

from functools import partial

import numpy as np
import xarray as xr

from scene_unmix.core.hapke import Hapke
from scene_unmix.errors import InputError
from scene_unmix.result.schema import Attributes
from scene_unmix.result.source import AnyResult, view_of
from scene_unmix.result.view import Result

_BLOCK_VALUES = 2**24  # in a chunk of the cube, or of the maps that it is made from


def reconstruct(result: AnyResult) -> xr.DataArray:
    """The clean cube (y, x, band) that a result explains: the mixture of its spectra, computed lazily."""
    view = view_of(result)
    require_abundance(view, "The reconstruction")
    result = view.dataset
    if "endmember" in result.dims:
        found = np.flatnonzero(view.found)
        result = result.isel(endmember=found if len(found) else [0])  # One map is needed to tell the gaps.
    maps, spectra = result["abundance"], result["spectra"]
    side = max(1, int((_BLOCK_VALUES / max(spectra.shape)) ** 0.5))
    small = {dim for dim, sizes in maps.variable.chunksizes.items() if max(sizes) <= 2 * side}
    sides = {dim: side for dim in ("y", "x") if dim in maps.dims and dim not in small}
    cube = xr.apply_ufunc(
        partial(_mix, spectra=spectra.transpose("endmember", "band").values, hapke=_mixing(view.attributes)),
        maps.chunk({"endmember": -1} | sides),
        input_core_dims=[["endmember"]],
        output_core_dims=[["band"]],
        dask="parallelized",
        output_dtypes=[np.float32],
        dask_gufunc_kwargs={"output_sizes": {"band": spectra.sizes["band"]}},
        keep_attrs=False,
    )
    bands = {name: coord for name, coord in spectra.coords.variables.items() if coord.dims == ("band",)}
    return cube.assign_coords(bands).rename("reconstruction")


def require_abundance(result: Result, purpose: str) -> None:
    if not result.has_abundance:
        raise InputError(
            f"{purpose} needs a map for each spectrum, and this result has those of the classes only: "
            'unmix again with maps="all" (--maps all)'
        )


def _mixing(made: Attributes) -> Hapke | None:
    if made.mixing != "intimate":
        return None
    light, view, unit = map(float, (made.incidence, made.emergence, made.reflectance_unit))
    return Hapke(light, view, unit, relative=not made.reflectance_factor)


def _mix(abundance: np.ndarray, spectra: np.ndarray, hapke: Hapke | None) -> np.ndarray:
    if hapke is None:
        return abundance @ spectra.astype(np.float32)
    return hapke.reflectance(abundance @ hapke.albedo(spectra)).astype(np.float32)
