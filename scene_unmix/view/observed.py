"""The scene that a result was made from, as observed and as fitted, for the pictures that compare the two."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError, UnmixError
from scene_unmix.readers.sources import open_scene
from scene_unmix.result.reconstruction import reconstruct
from scene_unmix.result.tally import has_data
from scene_unmix.result.view import Result

log = logging.getLogger(__name__)

_READABLE_VALUES = 2**25
_ADVICE = "give the scene it came from"


def observed(result: Result, scene: Any = None) -> xr.DataArray | None:
    """The scene on the result's pixels and bands, if it can be had."""
    cube = scene_of(result, scene)
    return None if cube is None else cube.isel(band=result.dataset["band"].values)


def scene_of(result: Result, scene: Any = None) -> xr.DataArray | None:
    """`scene`, or else the local file that the result names, on the result's pixels.

    A file is opened with the options that the run used.
    """
    source, options = str(result.attributes.scene_source), _recorded_options(result)
    if scene is not None:
        opened = open_scene(scene, **options) if isinstance(scene, str | Path) else open_scene(scene)
        return _lined_up(opened, result.dataset)
    if result.attributes.results or not source or not _is_local(source) or not Path(source).exists():
        return None
    try:
        return _unchanged(_lined_up(open_scene(source, **options), result.dataset), result)
    except (UnmixError, OSError, TypeError) as error:
        log.info("Drawing without the scene %s: %s", source, error)
        return None


def fitted(part: Result) -> np.ndarray:
    """The reconstruction (y, x, band) of a part of a result that is small enough to hold.

    Without the spectra's maps, it is what each class's mean spectrum gives.
    """
    if part.has_abundance:
        return reconstruct(part).transpose("y", "x", "band").values
    weights = (part.spectrum_classes == np.array(part.names)[:, None]) * part.spectrum_shares
    means = weights @ part.spectra / np.maximum(weights.sum(1, keepdims=True), 1e-30)
    return (part.amounts * (1 - part.map("shade")))[0].transpose("y", "x", "class").values @ means


def readable_side(result: Result, most: int) -> int:
    """The side of a square in which the maps of all the spectra found can be held at once."""
    count = int(result.found.sum()) if result.has_abundance else len(result.names)
    return min(most, int((_READABLE_VALUES / max(count, 1)) ** 0.5))


def stripe_field(result: Result) -> np.ndarray:
    """The offsets that were removed, as (band, line)."""
    stripe = result.stripe
    return np.zeros((result.dataset.sizes["band"], 1)) if stripe is None else np.nan_to_num(stripe.values)


def _recorded_options(result: Result) -> dict[str, Any]:
    try:
        options = json.loads(result.attributes.scene_open_options)
    except ValueError, TypeError:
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
            raise InputError(f"the scene's dates do not hold the result's: {_ADVICE}")
        scene = scene.sel(time=result["time"].values)
    for dim in "yx":
        is_indexed = dim in scene.indexes and dim in result.indexes
        if is_indexed and not scene[dim].variable.equals(result[dim].variable):
            if not result.indexes[dim].isin(scene.indexes[dim]).all():
                raise InputError(f"the scene's {dim} coordinates are not the result's: {_ADVICE}")
            scene = scene.sel({dim: result[dim].values})
    bands = result["band"].values
    shapes = [f"{data.sizes['y']} x {data.sizes['x']}" for data in (scene, result)]
    if shapes[0] != shapes[1]:
        raise InputError(f"the scene has {shapes[0]} pixels and the result {shapes[1]}: {_ADVICE}")
    if bands.max() >= scene.sizes["band"] or (
        "wavelength" in scene.coords
        and "wavelength" in result.variables
        and not np.allclose(scene["wavelength"].values[bands], result["wavelength"], atol=0.5, equal_nan=True)
    ):
        raise InputError(f"the scene's bands are not the result's: {_ADVICE}")
    return scene


def _unchanged(scene: xr.DataArray, result: Result) -> xr.DataArray:
    """A file that was rewritten since, or edited in memory before the run, leaves another residual."""
    for share in 0, 0.5, 1:
        starts = {dim: int(share * max(scene.sizes[dim] - 4, 0)) for dim in "yx"}
        patch = {dim: slice(start, start + 4) for dim, start in starts.items()}
        if _differs(scene.isel(patch), result.isel(**patch)):
            raise InputError("its values are not those that were unmixed")
    return scene


def _differs(scene: xr.DataArray, part: Result) -> bool:
    values = scene.values[..., part.dataset["band"].values]
    if not part.has_abundance or part.stripe is None:  # There is no fit to compare, but the gaps must agree.
        return bool(np.any(has_data(part.flags.values[0]) & np.isnan(values).all(-1)))
    stripe = part.stripe.set_dims(dict(zip(("y", "x", "band"), values.shape, strict=True))).values
    left = np.nan_to_num(values - fitted(part) - stripe)
    allowed = 2 * part.map("residual_rmse").values[0] + 0.01 * np.abs(np.nan_to_num(values)).mean(-1)
    return bool(np.any(np.sqrt((left**2).mean(-1)) > allowed))
