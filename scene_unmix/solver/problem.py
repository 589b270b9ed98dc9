"""Everything about a solve that stays fixed from its first round to its last."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from scene_unmix.core.arguments import check_number
from scene_unmix.errors import InputError
from scene_unmix.solver.planes import Planes

ITERATIONS = 10  # P-PDS iterations a round
HALO = ITERATIONS + 1  # an iteration reaches one pixel, and a dual lies between two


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
    ) -> Constrained:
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
        is_shape = isinstance(scene, tuple | list) and all(isinstance(n, int | np.integer) for n in scene)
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


@dataclass(frozen=True)
class Regularizer:
    """A norm of the spatial differences of K A. It states K, and the engines do the rest."""

    omega: float = 0.05
    grouped: ClassVar[bool] = False  # one 2-norm a pixel, rather than the 1-norm

    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        """K as (channel, endmember), for spectra (endmember, band) whose bands count `band_weight`."""
        raise NotImplementedError


class NoRegularizer(Regularizer):
    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        return np.zeros((0, len(spectra)))


class HTV(Regularizer):
    grouped = True

    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        # With E = QR, the 2-norms of E a and R a agree, and R has a channel per spectrum, not per band.
        return np.linalg.qr((spectra * band_weight).T).R


class SSTV(Regularizer):
    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        return (np.diff(spectra, axis=1) * np.minimum(band_weight[1:], band_weight[:-1])).T


class HSSTV(SSTV):
    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        return np.vstack([super().matrix(spectra, band_weight), self.omega * (spectra * band_weight).T])


REGULARIZERS: dict[str, type[Regularizer]] = {"htv": HTV, "sstv": SSTV, "hsstv": HSSTV, "none": NoRegularizer}


@dataclass(frozen=True)
class SumPrior:
    """A quadratic pull on each pixel's total abundance, towards the usual total.

    A pixel whose own bands put its total further than `reach` from that is pulled only `reach` of the way.
    """

    usual: float = 1.0
    weight: float = 0.0
    reach: float = 0.0


@dataclass(frozen=True)
class Problem:
    """The objective, in weighted units: each band of the cube is multiplied by `band_weight`.

    Stripes always run down columns here; a run transposes a scene whose stripes do not.
    """

    spectra: np.ndarray  # (member, band): the working set, in the scene's units
    bands: np.ndarray  # positions in the scene of the bands used
    band_weight: np.ndarray
    regularizer: Regularizer
    lambda1: float
    lambda2: float
    lambda3: float
    striped: bool
    noise: float  # the size of a weighted residual
    threshold: float  # tau, or its starting value under a constraint
    opening_threshold: float  # tau of the first pass, at A = 0: above the signal, below wild values
    constraint: Constrained | None = None
    # The terms below belong to the default model, and are off in the constrained one.
    sum_prior: SumPrior = SumPrior()
    shrinkage: float = 0.0  # a ridge on each abundance, to settle spectra that can stand in for each other
    edge_scale: float = 0.0  # contrast at which a link between pixels is halved
    softness: float = 0.0  # differences below this many noise levels are penalised quadratically
    stripe_level: float = 0.0  # rms of the stripes, which bounds their part that looks like a mixture
    glare_level: float | None = None  # in the scene's units; see `tile.with_glare`
    influence: float = 1.0  # how much of a change in the abundances reaches the answer

    @cached_property
    def weighted(self) -> np.ndarray:
        return self.spectra * self.band_weight

    @cached_property
    def gram(self) -> np.ndarray:
        return self.weighted @ self.weighted.T

    @cached_property
    def ridge(self) -> np.ndarray:
        """The curvature of the default model's priors on a single pixel."""
        return np.diag(self.row_ridge) + self.sum_prior.weight

    @cached_property
    def row_ridge(self) -> np.ndarray:
        return np.minimum(self.shrinkage, 0.01 * np.diag(self.gram))

    @cached_property
    def total_response(self) -> np.ndarray:
        """How a pixel's unconstrained total abundance changes with its pull, as (member)."""
        return np.linalg.inv(self.gram + np.diag(self.row_ridge + 1e-9 * np.diag(self.gram))).sum(axis=0)

    @cached_property
    def operator(self) -> np.ndarray:
        """The regularizer's matrix K."""
        matrix = self.regularizer.matrix(self.spectra, self.band_weight)
        return matrix if self.lambda2 else matrix[:0]

    @cached_property
    def span(self) -> np.ndarray:
        """Orthonormal rows that span the weighted spectra."""
        _, sizes, rows = np.linalg.svd(self.weighted, full_matrices=False)
        return rows[sizes > 1e-6 * sizes[0]]

    @cached_property
    def planes(self) -> Planes:
        return Planes(len(self.spectra), len(self.operator))


def abundance_noise(curvature: np.ndarray) -> np.ndarray:
    """The noise in each abundance for unit noise in the bands, other spectra standing in as they can."""
    return np.sqrt(np.diag(np.linalg.inv(curvature + 1e-6 * np.diag(np.diag(curvature)))))


def channel_noise(operator: np.ndarray, gram: np.ndarray) -> float:
    """The rms noise in a channel of K A for unit noise in the bands."""
    if not operator.any():
        return 1.0
    share = np.sum(operator @ np.linalg.pinv(gram, rcond=1e-6, hermitian=True) * operator)
    return float(np.sqrt(share / len(operator)))
