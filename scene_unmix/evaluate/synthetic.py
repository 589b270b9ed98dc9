"""Seeded libraries and scenes with a known answer. Scenes are lazy, so they can be larger than memory."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.evaluate.noise import NoisyScene, add_noise, with_dims

__all__ = ["SyntheticScene", "add_noise", "make_library", "make_scene"]

_WAVES = 32
_PACKING = {"dtype": "int16", "scale_factor": np.float32(1e-4), "_FillValue": -32768}

_SPAN_NM = (400.0, 2500.0)
_KNOTS_NM = (400, 550, 670, 780, 1100, 1650, 2200, 2500)


@dataclass(frozen=True)
class _Family:
    """A class of made-up spectra: a continuum with absorption features."""

    continuum: tuple[float, ...]  # reflectance at _KNOTS_NM
    features: tuple[tuple[float, float, float], ...] = ()  # centre in nm, width in nm, optical depth


_FAMILIES = {
    "vegetation": _Family(
        (0.04, 0.13, 0.05, 0.62, 0.62, 0.38, 0.2, 0.07), ((1450, 60, 0.9), (1930, 70, 1.5))
    ),
    "soil": _Family((0.07, 0.17, 0.28, 0.35, 0.48, 0.62, 0.6, 0.5), ((1410, 35, 0.2), (2200, 35, 0.2))),
    "mineral": _Family((0.5, 0.66, 0.72, 0.74, 0.55, 0.72, 0.5, 0.3), ((1000, 130, 0.6), (2330, 45, 0.6))),
    "paint": _Family((0.5, 0.45, 0.12, 0.14, 0.3, 0.2, 0.45, 0.4), ((1720, 40, 0.4),)),
    "snow": _Family((0.85, 0.85, 0.82, 0.76, 0.55, 0.16, 0.12, 0.04), ((1500, 70, 1.2), (2000, 70, 1.5))),
    "plastic": _Family((0.1, 0.12, 0.6, 0.66, 0.68, 0.5, 0.25, 0.2), ((1200, 45, 0.6), (1720, 50, 0.9))),
}


@dataclass(frozen=True)
class SyntheticScene(NoisyScene):
    """A noisy scene with everything needed to unmix it and to score the answer."""

    library: xr.DataArray  # (endmember, band)
    abundance: xr.DataArray  # lazy, (endmember, y, x), for the whole library
    clean: xr.DataArray  # lazy, (y, x, band)

    def to_zarr(self, path: str | os.PathLike[str], packed: bool = False) -> None:
        """Write the noisy scene chunk by chunk, as float32 or, packed, as int16 with a CF scale factor."""
        if Path(path).exists():
            raise OutputExistsError(f"{path} already exists: remove it or choose another name")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            dataset = self.scene.to_dataset(name="reflectance")
            dataset.to_zarr(Path(path), encoding={"reflectance": _PACKING if packed else {}})


def make_scene(
    shape: tuple[int, int] = (64, 64),
    bands: int = 100,
    materials: int = 4,
    library_size: int = 10,
    case: int = 5,
    seed: int = 0,
    smoothness: float = 6.0,
    chunks: int | tuple[int, int] = 256,
    library: ArrayLike | None = None,
    abundance: ArrayLike | None = None,
    contrast: float = 2.0,
) -> SyntheticScene:
    """Mix the first `materials` spectra of a library and degrade the mixture with noise `case`.

    The abundances sum to one and change over about `smoothness` pixels; more `contrast` makes purer pixels.
    A given `library` (endmember, band) sets `bands` and `library_size`. Given `abundance` maps
    (endmember, y, x) set `shape` and `materials`; they go with the first spectra, or by name if labelled.
    The values depend on the seed and never on `chunks`.
    """
    sides = (chunks, chunks) if isinstance(chunks, int) else tuple(chunks)
    if min(*shape, bands, materials, library_size) < 1 or smoothness <= 0 or seed < 0:
        raise InputError("a scene's sizes, counts and smoothness must be positive, and its seed not negative")
    spectra = make_library(library_size, bands, seed) if library is None else _labelled(library)
    if abundance is None:
        maps = _smooth_maps(shape, sides, materials, smoothness, contrast, seed)
    else:
        maps = _given_maps(abundance, spectra).rechunk((-1, *sides))
    absent = len(spectra) - len(maps)
    if absent < 0:
        raise InputError(f"{len(maps)} materials need as many spectra, and the library has {len(spectra)}")
    present = spectra.values[: len(maps)].astype(np.float32)
    cube = da.blockwise(
        _mix, "yxb", maps, "kyx", da.from_array(present, chunks=-1), "kb", concatenate=True, dtype=np.float32
    )
    clean = xr.DataArray(
        cube,
        dims=("y", "x", "band"),
        coords={name: coord for name, coord in spectra.coords.items() if coord.dims == ("band",)},
        attrs={"scale_known": 1, "geometry": "sensor"},
    )
    if absent:
        zeros = da.zeros((absent, *maps.shape[1:]), dtype=np.float32, chunks=(256, *maps.chunks[1:]))
        maps = da.concatenate([maps, zeros])
    truth = xr.DataArray(
        maps, dims=("endmember", "y", "x"), coords={"endmember": spectra["endmember"].values}
    )
    return SyntheticScene(**vars(add_noise(clean, case, seed)), library=spectra, abundance=truth, clean=clean)


def make_library(size: int = 10, bands: int = 100, seed: int = 0) -> xr.DataArray:
    """A library (endmember, band) that looks like reflectance, and takes its classes in turn.

    Spectrum i depends only on i and the seed, so a larger library starts with the smaller one.
    """
    wavelength = np.linspace(*_SPAN_NM, bands)
    classes = [list(_FAMILIES)[i % len(_FAMILIES)] for i in range(size)]
    names = [f"{name} {i // len(_FAMILIES) + 1}" for i, name in enumerate(classes)]
    spectra = [
        _spectrum(_FAMILIES[name], wavelength, np.random.default_rng([seed, 0, i]))
        for i, name in enumerate(classes)
    ]
    return xr.DataArray(
        np.array(spectra, np.float32),
        dims=("endmember", "band"),
        coords={
            "endmember": np.array(names, object),
            "class": ("endmember", np.array(classes, object)),
            "wavelength": ("band", wavelength, {"units": "nm"}),
        },
        attrs={"scale_known": 1},
    )


def _labelled(library: ArrayLike) -> xr.DataArray:
    spectra = with_dims(library, ("endmember", "band"), "the library")
    if "endmember" in spectra.coords:
        return spectra
    return spectra.assign_coords(
        endmember=np.array([f"material {i + 1}" for i in range(len(spectra))], object)
    )


def _given_maps(abundance: ArrayLike, library: xr.DataArray) -> da.Array:
    maps = with_dims(abundance, ("endmember", "y", "x"), "the abundance")
    if "endmember" in maps.coords:
        if unknown := set(maps["endmember"].values) - set(library["endmember"].values):
            raise InputError(f"the library has no spectrum named '{min(unknown)}': add it or drop its map")
        maps = maps.reindex(endmember=library["endmember"].values, fill_value=0)
    return da.asarray(maps.data).astype(np.float32)


def _smooth_maps(
    shape: tuple[int, int],
    sides: tuple[int, ...],
    materials: int,
    smoothness: float,
    contrast: float,
    seed: int,
) -> da.Array:
    rng = np.random.default_rng([seed, 1])
    # These frequencies give the correlation of white noise blurred by a Gaussian of width `smoothness`.
    frequency = rng.normal(0, 1 / (smoothness * np.sqrt(2)), (_WAVES, 2, materials, 1, 1))
    phase = rng.uniform(0, 2 * np.pi, (_WAVES, materials, 1, 1))
    y, x = (da.arange(size, chunks=side) for size, side in zip(shape, sides, strict=True))
    return da.blockwise(
        _softmax_of_waves,
        "kyx",
        *(y, "y", x, "x"),
        new_axes={"k": materials},
        align_arrays=False,
        meta=np.empty((0, 0, 0), np.float32),
        frequency=frequency,
        phase=phase,
        contrast=contrast,
    )


def _softmax_of_waves(
    y: np.ndarray, x: np.ndarray, frequency: np.ndarray, phase: np.ndarray, contrast: float
) -> np.ndarray:
    field = np.zeros((phase.shape[1], len(y), len(x)))
    for (down, across), shift in zip(frequency, phase, strict=True):
        a, b = down * y[:, None] + shift, across * x
        field += np.cos(a) * np.cos(b) - np.sin(a) * np.sin(b)
    weights = np.exp(contrast * np.sqrt(2 / _WAVES) * (field - field.max(0)))
    return (weights / sum(weights)).astype(np.float32)


def _mix(maps: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    # Not a matrix product, whose rounding would depend on the shape of the chunk.
    cube = np.zeros((*maps.shape[1:], spectra.shape[1]), np.float32)
    for k in np.flatnonzero(maps.any((1, 2))):
        for row, weights in zip(cube, maps[k], strict=True):
            row += weights[:, None] * spectra[k]
    return cube


def _spectrum(family: _Family, wavelength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    knots = np.array(family.continuum) * rng.lognormal(0, 0.15, len(_KNOTS_NM))
    continuum = PchipInterpolator(_KNOTS_NM, knots / max(1, knots.max() / 0.95))(wavelength)
    shared = np.array(family.features) * rng.lognormal(0, (0.005, 0.2, 0.3), (len(family.features), 3))
    own = rng.uniform((450, 25, 0.1), (2450, 120, 0.5), (4, 3))
    centre, width, depth = np.vstack([shared, own]).T
    return continuum * np.exp(-np.exp(-0.5 * ((wavelength[:, None] - centre) / width) ** 2) @ depth)
