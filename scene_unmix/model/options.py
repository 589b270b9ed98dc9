"""The options that decide what the answer is, as opposed to where and how it is computed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scene_unmix.core.arguments import check_choice, check_count, check_number
from scene_unmix.errors import InputError
from scene_unmix.solver.problem import REGULARIZERS, Constrained

STRIPES = ("auto", "columns", "rows", "none")
MIXINGS = ("linear", "intimate")
MAPS = ("all", "classes")
_ESTIMATED = ("noise_sigma", "outlier_threshold", "lambda1", "lambda2", "lambda3", "sum_weight", "edge_scale")


@dataclass(frozen=True, kw_only=True)
class Options:
    """None means chosen from the data. After construction every field is plain JSON data, `model` aside."""

    regularizer: str = "htv"
    stripes: str = "auto"
    model: Constrained | None = None
    mixing: str = "linear"
    incidence: float = 30.0  # degrees from the vertical, for intimate mixing
    emergence: float = 0.0
    noise_sigma: float | tuple[float, ...] | None = None  # in the scene's units; one, or one a scene band
    outlier_threshold: float | None = None  # in noise levels
    lambda1: float | None = None  # smoothing of the abundance maps
    lambda2: float | None = None  # smoothing of the reconstructed image
    lambda3: float | None = None  # sparsity of the stripes
    sum_weight: float | None = None  # pull of a pixel's total abundance towards the scene's usual one
    edge_scale: float | None = None  # contrast, in noise levels, at which smoothing halves; 0 never halves
    screen: bool = True  # False solves for every spectrum of the library
    ignore: tuple[tuple[float, float], ...] = ()  # wavelength ranges in nm
    maps: str | None = None  # "classes" leaves out the maps of single spectra; None is "all" for one date
    normalize: bool = False
    standard_errors: bool = False
    keep_hazy: bool = False  # True takes no date of a series for hazy
    tol: float | None = None
    max_rounds: int | None = None

    def __post_init__(self) -> None:
        check_choice("regularizer", self.regularizer, REGULARIZERS)
        check_choice("stripes", self.stripes, STRIPES)
        self._check_mixing()
        for name in ("screen", "normalize", "standard_errors", "keep_hazy"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
            self._set(name, bool(getattr(self, name)))
        if self.maps is not None:
            check_choice("maps", self.maps, MAPS)
        if self.maps == "classes" and self.normalize:
            raise InputError("normalize adds a map for each spectrum: leave it out, or use maps='all'")
        for name in (*_ESTIMATED[1:], "tol"):
            if getattr(self, name) is not None:
                positive = name in ("outlier_threshold", "tol")
                self._set(name, check_number(name, getattr(self, name), positive=positive))
        if self.max_rounds is not None:
            self._set("max_rounds", check_count("max_rounds", self.max_rounds))
        if self.noise_sigma is not None:
            levels = [check_number("noise_sigma", v, positive=True) for v in np.ravel(self.noise_sigma)]
            self._set("noise_sigma", levels[0] if len(levels) == 1 else tuple(levels))
        self._set("ignore", _ranges(self.ignore))
        self._check_model()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _check_mixing(self) -> None:
        check_choice("mixing", self.mixing, MIXINGS)
        for name in "incidence", "emergence":
            angle = check_number(name, getattr(self, name))
            if angle >= 90:
                raise InputError(
                    f"{name} is in degrees from the vertical, and must be under 90, not {angle:g}"
                )
            if self.mixing == "linear" and angle != getattr(Options, name):
                raise InputError(f"{name} matters only to powders: add mixing='intimate', or leave it out")
            self._set(name, angle)

    def _check_model(self) -> None:
        if self.model is None:
            return
        if not isinstance(self.model, Constrained):
            raise InputError(
                f"model must be a scene_unmix.Constrained, or None for the default, not {self.model!r}"
            )
        if given := [name for name in _ESTIMATED if getattr(self, name) is not None]:
            raise InputError(f"{given[0]} belongs to the default model: leave it out, or leave out model=")
        if self.mixing != "linear":
            raise InputError("mixing='intimate' belongs to the default model: leave out model=")
        if self.standard_errors:
            raise InputError("standard errors need the default model's noise estimates: leave out model=")

    @property
    def tolerance(self) -> float:
        """The relative distance from the solution at which to stop."""
        return self.tol or (1e-4 if self.model else 2e-3)

    @property
    def round_limit(self) -> int:
        return self.max_rounds or (2000 if self.model else 300)


def _ranges(ignore: Any) -> tuple[tuple[float, float], ...]:
    try:
        ranges = np.asarray(() if ignore is None else ignore, dtype=float)
        if ranges.size and ranges.shape[-1] != 2:
            raise ValueError
        ranges = ranges.reshape(-1, 2)
        if not (ranges[:, 0] <= ranges[:, 1]).all():
            raise ValueError
    except TypeError, ValueError, IndexError:
        raise InputError(
            f"ignore must be (from, to) ranges in nm, such as [(1340, 1460)], not {ignore!r}"
        ) from None
    return tuple((low, high) for low, high in ranges.tolist())
