"""The five scores of the unmixing literature, each comparing an estimate with the truth.

Abundances are (endmember, y, x) and cubes (y, x, band). Labelled inputs are matched by name, in any order.
DataArrays may be lazy. Values that are NaN on either side are left out.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from scene_unmix.errors import InputError

SSIM_SIGMA, SSIM_RADIUS = 1.5, 5
VALUES_AT_ONCE = 2**24
_MATERIALS = "endmember", "class"


def sre(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Signal-to-reconstruction error in dB; higher is better, and infinite for an exact match."""
    true, error = _truth_and_error(truth, estimate)
    energy = xr.Dataset({"signal": (true**2).mean(), "error": (error**2).mean()}).compute()
    _require_data(energy["error"])
    if energy["error"] == 0:
        return float("inf")
    return float(_decibels(energy["signal"] / energy["error"]))


def rmse(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Root-mean-square error over all values."""
    _, error = _truth_and_error(truth, estimate)
    return float(np.sqrt(_require_data((error**2).mean())))


def probability_of_success(truth: ArrayLike, estimate: ArrayLike, threshold: float = 0.316) -> float:
    """The share of pixels whose squared error is at most `threshold` times their squared true norm."""
    true, error = _truth_and_error(truth, estimate)
    dim = _dimension(true, _MATERIALS, plain=0)
    missed = (error**2).sum(dim, min_count=1)
    success = (missed <= threshold * (true**2).sum(dim)).where(missed.notnull())
    return float(_require_data(success.mean()))


def mpsnr(truth: ArrayLike, estimate: ArrayLike, data_range: float = 1.0) -> float:
    """Peak signal-to-noise ratio in dB, averaged over bands."""
    _, error = _truth_and_error(truth, estimate)
    band = _dimension(error, ("band",), plain=-1)
    mse = _require_data((error**2).mean([dim for dim in error.dims if dim != band]))
    return float(-_decibels(mse / data_range**2).mean())


def mssim(truth: ArrayLike, estimate: ArrayLike, data_range: float = 1.0) -> float:
    """Structural similarity (11 x 11 Gaussian window, Wang et al. 2004), averaged over bands."""
    true, other = _aligned(truth, estimate)
    if true.ndim != 3:
        raise InputError(f"MSSIM compares cubes with 3 dimensions, not {true.ndim}: pass (y, x, band)")
    band = _dimension(true, ("band",), plain=-1)
    true, other = true.transpose(band, ...), other.transpose(band, ...)
    step = max(1, VALUES_AT_ONCE // true[0].size)
    scores = [
        _ssim(first, second, data_range)
        for start in range(0, len(true), step)
        for first, second in zip(*(cube[start : start + step].values for cube in (true, other)), strict=True)
    ]
    return float(_require_data(xr.DataArray(scores)).mean())


def _ssim(first: np.ndarray, second: np.ndarray, data_range: float) -> float:
    valid = ~(np.isnan(first) | np.isnan(second))
    first, second = np.where(valid, first, 0), np.where(valid, second, 0)
    # Windows that cross the border are left out, unless the image is so thin that all do.
    inner = tuple(slice(SSIM_RADIUS, -SSIM_RADIUS) if n > 2 * SSIM_RADIUS else slice(n) for n in valid.shape)
    if not valid[inner].any():
        return float("nan")

    def blur(image: np.ndarray) -> np.ndarray:
        return gaussian_filter(image, SSIM_SIGMA, radius=SSIM_RADIUS)[inner][valid[inner]]

    weight = blur(valid.astype(float))
    a, b, squares, product = (blur(v) / weight for v in (first, second, first**2 + second**2, first * second))
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    luminance = (2 * a * b + c1) / (a**2 + b**2 + c1)
    structure = (2 * (product - a * b) + c2) / (squares - a**2 - b**2 + c2)
    return float(np.mean(luminance * structure))


def _decibels(ratio: xr.DataArray) -> xr.DataArray:
    with np.errstate(divide="ignore"):
        return ratio.copy(data=10 * np.log10(ratio.values))


def _require_data(values: xr.DataArray) -> xr.DataArray:
    values = values.compute()
    if values.isnull().all():
        raise InputError("there is nothing to score: no value is known in both the truth and the estimate")
    return values


def _dimension(array: xr.DataArray, names: tuple[str, ...], plain: int) -> str:
    """The first of `names` that the array has, or else the dimension at the conventional position."""
    return next((name for name in names if name in array.dims), str(array.dims[plain]))


def _truth_and_error(truth: ArrayLike, estimate: ArrayLike) -> tuple[xr.DataArray, xr.DataArray]:
    true, other = _aligned(truth, estimate)
    error = other - true
    return true.where(error.notnull()), error


def _aligned(truth: ArrayLike, estimate: ArrayLike) -> tuple[xr.DataArray, xr.DataArray]:
    """Both as float64 with the same dimensions, in the same order, and no coordinates left to disagree."""
    truth, estimate = _labelled(truth, estimate), _labelled(estimate, truth)
    if isinstance(truth, xr.DataArray) and isinstance(estimate, xr.DataArray):
        true, other = _match_labels(truth, estimate)
    else:
        true, other = (v if isinstance(v, xr.DataArray) else xr.DataArray(v) for v in (truth, estimate))
    if true.shape != other.shape:
        raise InputError(
            f"the truth has shape {true.shape} and the estimate {other.shape}: "
            "select the same pixels, bands and endmembers in both"
        )
    dims = true.dims if isinstance(truth, xr.DataArray) else other.dims
    return xr.DataArray(true.data.astype(float), dims=dims), xr.DataArray(other.data.astype(float), dims=dims)


def _labelled(values: Any, other: Any) -> Any:
    """A Series is by class, a DataFrame by pixel and class, and a Dataset has a map for each class."""
    if not isinstance(other, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        return values  # A plain array goes by position.
    dims = other.dims if isinstance(other, xr.DataArray) else ()
    dim = next((name for name in _MATERIALS if name in dims), "class")
    if isinstance(values, xr.Dataset):
        return values["class_fraction"] if "class_fraction" in values else values.to_dataarray(dim)
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if isinstance(values.index, pd.MultiIndex) and isinstance(values, pd.Series):
        return values.to_xarray()
    names = values.axes[-1].tolist()
    if isinstance(values, pd.Series):
        return xr.DataArray(values.to_numpy(float), {dim: names})
    rows = next((name for name in dims if name != dim), "pixel")
    return xr.DataArray(values.to_numpy(float), {rows: values.index.to_numpy(), dim: names})


def _spelled_alike(labels: pd.Index, like: pd.Index) -> list[Any]:
    """Names that differ from one of `like` only in case take its spelling."""
    spellings = {str(name).casefold().strip(): name for name in like}
    respelled = [
        name if name in like else spellings.get(str(name).casefold().strip(), name) for name in labels
    ]
    return respelled if len(set(respelled)) == len(set(labels)) else list(labels)


def _match_labels(true: xr.DataArray, other: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    for dim, twin in _MATERIALS, _MATERIALS[::-1]:
        if dim in true.dims and twin in other.dims and dim not in other.dims:
            other = other.drop_vars(dim, errors="ignore").rename({twin: dim})
    if set(true.dims) != set(other.dims):
        raise InputError(f"the truth has dimensions {true.dims} and the estimate {other.dims}: rename them")
    for dim in map(str, true.dims):
        if dim not in true.indexes or dim not in other.indexes:
            continue
        if dim in _MATERIALS:
            other = other.assign_coords({dim: _spelled_alike(other.indexes[dim], true.indexes[dim])})
        ours, theirs = true.indexes[dim], other.indexes[dim]
        if list(ours) == list(theirs):
            continue
        if set(ours) == set(theirs):
            other = other.sel({dim: ours})
        elif dim in _MATERIALS and set(ours) & set(theirs):
            names = list(dict.fromkeys([*ours, *theirs]))
            true, other = _with_zeros(true, dim, names), _with_zeros(other, dim, names)
        else:
            raise InputError(
                f"the truth and the estimate have different '{dim}' labels: select the same in both, "
                "or pass plain arrays to compare by position"
            )
    return true, other.transpose(*true.dims)


def _with_zeros(abundance: xr.DataArray, dim: str, names: list[str]) -> xr.DataArray:
    """A material that one side does not list has no abundance there, wherever that side has data."""
    abundance = abundance.reset_coords(drop=True)
    return abundance.reindex({dim: names}, fill_value=0).where(abundance.notnull().any(dim))
