"""The paper's constrained model, as the user states it."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scene_unmix.core.arguments import check_number
from scene_unmix.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Constrained:
    """The RHUIDR problem with nothing estimated, in the units of the scene.

    Minimises sum_k |A_k|_2 + lambda1 |D A|_1 + lambda2 R(E A) + lambda3 |L|_1 over abundances
    A >= 0, outliers S and stripes L, where |V - E A - S - L|_F <= epsilon and |S|_1 <= eta.
    `omega` weighs the spatial term of HSSTV.
    """

    lambda1: float = 1.0
    lambda2: float = 1.0
    lambda3: float = 1.0
    epsilon: float
    eta: float = 0.0
    omega: float = 0.05

    def __post_init__(self) -> None:
        for field in fields(self):
            value = check_number(field.name, getattr(self, field.name), positive=field.name == "epsilon")
            object.__setattr__(self, field.name, value)

    @classmethod
    def from_noise(
        cls,
        scene: Any,
        sigma: ArrayLike,
        outlier_rate: float = 0.0,
        *,
        alpha: float = 1.0,
        alpha_eta: float = 0.9,
        **weights: float,
    ) -> "Constrained":
        """Set epsilon and eta by the paper's rules.

        `scene` is the scene, whose values with data are counted, or its shape (y, x, band).
        `sigma` is the Gaussian noise level, one number or one per band, and `outlier_rate` the
        share of values hit by salt-and-pepper noise. `weights` are the lambdas and omega.
        The paper takes `alpha` = 0.95 or 0.98, which is often infeasible.
        """
        levels = np.asarray(sigma, dtype=float)
        if levels.ndim > 1 or not levels.size or not (np.isfinite(levels) & (levels > 0)).all():
            raise InputError("sigma must be one number above 0, or one for each band")
        if check_number("outlier_rate", outlier_rate) >= 1:
            raise InputError(f"outlier_rate is a share of the values, below 1, not {outlier_rate!r}")
        is_shape = isinstance(scene, tuple | list) and all(
            isinstance(size, int | np.integer) for size in scene
        )
        shape = tuple(scene) if is_shape else np.shape(scene)
        if len(shape) != 3:
            raise InputError(
                "from_noise needs the scene, or its shape as (y, x, band), as its first argument"
            )
        bands = getattr(scene, "sizes", {}).get("band", shape[-1])
        if levels.size not in (1, bands):
            raise InputError(f"sigma has {levels.size} values but the scene has {bands} bands")
        values = math.prod(shape) if is_shape else int(np.isfinite(scene).sum())
        radius = math.sqrt((1 - outlier_rate) * values * float(np.mean(levels**2)))
        return cls(
            epsilon=check_number("alpha", alpha, positive=True) * radius,
            eta=0.5 * check_number("alpha_eta", alpha_eta) * outlier_rate * values,
            **weights,
        )
