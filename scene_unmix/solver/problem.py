"""Everything about a solve that stays fixed from its first round to its last."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from scene_unmix.solver.constrained import Constrained
from scene_unmix.solver.planes import Planes

ITERATIONS = 10  # P-PDS iterations a round
HALO = ITERATIONS + 1  # an iteration reaches one pixel, and a dual lies between two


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
