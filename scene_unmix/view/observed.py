"""The scene that a result was made from, for the pictures that compare the two."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError, UnmixError
from scene_unmix.readers.sources import open_scene
from scene_unmix.result.old_cover import has_data
from scene_unmix.view.materials import fitted

logger = logging.getLogger(__name__)


def observed(result: xr.Dataset, scene: Any = None) -> xr.DataArray | None:
    """The scene on the result's pixels and bands, if it can be had."""
    cube = scene_of(result, scene)
    return None if cube is None else cube.isel(band=result["band"].values)


def scene_of(result: xr.Dataset, scene: Any = None) -> xr.DataArray | None:
    """`scene`, or else the local file that the result names, on the result's pixels.

    A file is opened with the options that the run used.
    """
    source, options = str(result.attrs.get("scene_source", "")), _recorded_options(result)
    if scene is not None:
        return _lined_up(open_scene(scene, **(options if isinstance(scene, str | Path) else {})), result)
    if "results" in result.attrs or not source or not _is_local(source) or not Path(source).exists():
        return None
    try:
        return _unchanged(_lined_up(open_scene(source, **options), result), result)
    except (UnmixError, OSError, TypeError) as error:
        logger.info("Drawing without the scene %s: %s", source, error)
        return None


def _recorded_options(result: xr.Dataset) -> dict[str, Any]:
    try:
        options = json.loads(result.attrs.get("scene_open_options", "{}"))
    except (ValueError, TypeError):
        return {}
    if not isinstance(options, dict):
        return {}
    return {name: value for name, value in options.items() if name != "storage_options" and _is_local(value)}


def _is_local(value: Any) -> bool:
    """A result may come from anyone, so looking at it must not reach out to the network."""
    if isinstance(value, dict | list):
        return all(map(_is_local, value.values() if isinstance(value, dict) else value))
    if not isinstance(value, str):
        return True
    return "://" not in value and locate(value).is_local and not value.startswith(("/vsi", "//", "\\\\"))


def _lined_up(scene: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    if "time" in scene.dims:
        if "time" not in result.coords or result["time"].values not in scene["time"].values:
            raise InputError("the scene's dates do not hold the result's: give the scene it came from")
        scene = scene.sel(time=result["time"].values)
    for dim in "yx":
        if (
            dim in scene.indexes
            and dim in result.indexes
            and not scene[dim].variable.equals(result[dim].variable)
        ):
            if not result.indexes[dim].isin(scene.indexes[dim]).all():
                raise InputError(
                    f"the scene's {dim} coordinates are not the result's: give the scene it came from"
                )
            scene = scene.sel({dim: result[dim].values})
    bands = result["band"].values
    shapes = [f"{data.sizes['y']} x {data.sizes['x']}" for data in (scene, result)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"the scene has {shapes[0]} pixels and the result {shapes[1]}: give the scene it came from"
        )
    if bands.max() >= scene.sizes["band"] or (
        "wavelength" in scene.coords
        and "wavelength" in result.variables
        and not np.allclose(scene["wavelength"].values[bands], result["wavelength"], atol=0.5, equal_nan=True)
    ):
        raise InputError("the scene's bands are not the result's: give the scene it came from")
    return scene


def _unchanged(scene: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """A file that was rewritten since, or edited in memory before the run, leaves another residual."""
    for share in 0, 0.5, 1:
        starts = {dim: int(share * max(result.sizes[dim] - 4, 0)) for dim in "yx"}
        patch = {dim: slice(start, start + 4) for dim, start in starts.items()}
        if _differs(scene.isel(patch), result.isel(patch)):
            raise InputError("its values are not those that were unmixed")
    return scene


def _differs(scene: xr.DataArray, part: xr.Dataset) -> bool:
    values = scene.values[..., part["band"].values]
    if "abundance" not in part:  # There is no fit to compare, but the gaps must still agree.
        return bool(np.any(has_data(part).values & np.isnan(values).all(-1)))
    stripe = part["stripe"].variable.set_dims(dict(zip(("y", "x", "band"), values.shape, strict=True))).values
    left = np.nan_to_num(values - fitted(part).values - stripe)
    allowed = 2 * part["residual_rmse"].transpose("y", "x").values + 0.01 * np.abs(
        np.nan_to_num(values)
    ).mean(-1)
    return bool(np.any(np.sqrt((left**2).mean(-1)) > allowed))
