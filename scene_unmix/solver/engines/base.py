"""What an engine provides. Engines differ in these kernels and in nothing else."""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

from scene_unmix.solver.planes import Array, Planes

LARGEST = 1e30  # weighted values of this size and more are fill, not data
FIT_BLOCK = 4  # the table of `fit_library` has a multiple of this many rows and columns
FIT_TOLERANCE = 1e-8  # an amount that is wrong by less is right; it is below the rounding of the result
FIT_STEPS = 200  # only a guard: a pixel takes about six, and a hard one twenty
SHORTEST_STEP = 0.05  # of the last length tried
_NARROW, _WIDE_SHARE = 20, 48  # where the two ways to fit took as long, on real scenes and libraries
BLOCK = 4  # side of the fixed blocks of the scene over which `survey` sums the residual
SURVEY_CLIP = 2.0  # `survey` clips a pixel's residual at this many times its mean magnitude, if above tau

Corner = tuple[int, int]  # where a tile's first pixel lies within its block


@dataclass(frozen=True)
class TileCube:
    """A tile's weighted bands, laid out as its engine likes."""

    values: Array
    counts: Array  # float32 (y, x): how many bands have data
    column_pixels: np.ndarray  # on the host (x): how many pixels have data
    voxels: int  # how many values have data
    glaring: np.ndarray | None = None  # on the host (y, x): see `tile.with_glare`

    @classmethod
    def of(cls, values: Array, counts: Array, host_counts: np.ndarray) -> TileCube:
        return cls(values, counts, (host_counts > 0).sum(axis=0), int(host_counts.sum(dtype=np.float64)))

    @property
    def nbytes(self) -> int:
        return int(self.values.nbytes + self.counts.nbytes)


class Fit(NamedTuple):
    """What the cube is compared with. Host arrays, in the cube's weighted units."""

    spectra: np.ndarray  # (member, band)
    stripe: np.ndarray  # (x, band)
    threshold: float  # tau


class PassSums(NamedTuple):
    """Sums down each column of the residual r and of N = clip(r, -tau, tau). Engine arrays."""

    clipped: Array  # (x, band): N
    inliers: Array  # (x, band): how often |r| < tau
    squares: Array  # (x): N^2
    excess: Array  # (x): |r - N|


class Survey(NamedTuple):
    """The residual r, pixel by pixel and block by block. Engine arrays."""

    squares: Array  # (y, x): sum over bands of (r * scale)^2
    outliers: Array  # (y, x): how many bands have |r| > level
    energy: Array  # (y, x): sum over bands of N^2
    blocks: Array  # (block y, block x, band): sum of r, clipped as SURVEY_CLIP says


@dataclass(frozen=True)
class Step:
    """The constants of a round's P-PDS iterations, as float32 host arrays; see `ArrayEngine.iterate`."""

    planes: Planes
    iterations: int
    relaxation: float
    data_weight: float  # mu
    ridge: np.ndarray  # W (member, member)
    curvature: np.ndarray  # mu G + W, plus the sum prior's weight; that prior's force comes with the pull
    inverse: np.ndarray  # P
    operator: np.ndarray  # K (channel, member)
    grouped: bool
    sign_step: np.ndarray  # s1 (member)
    map_step: np.ndarray  # s2 (member)
    keep: float  # the share of a smoothing dual kept each step; below 1 it rounds the norm's corner
    map_bound: float  # lambda1
    image_step: float  # s3
    image_bound: float  # lambda2


class Engine(Protocol):
    name: str
    device: str  # "cpu" or "cuda"
    fit_device: str  # where `fit_library` runs
    xp: ModuleType

    def to_host(self, array: Array) -> np.ndarray: ...

    def to_device(self, array: Array) -> Array:
        """A host array of any size as an engine array. One that is there already is not copied."""

    def load(self, block: np.ndarray, bands: np.ndarray, band_weight: np.ndarray) -> TileCube:
        """Take `bands` of a host block (y, x, band) and weight them. NaN, and LARGEST or more, is no data."""

    def pixels(self, cube: TileCube) -> Array:
        """A view (y, x, band) of the cube, which may have padding after its bands."""

    def fit_library(self, table: np.ndarray, units: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For each row [y, s] of `targets`, the x >= 0 that minimises, with [G, c] the columns of `table`,

            (y - x G) D⁻¹ (y - x G)' / 2  +  x x' / 2  +  x c / s,    where D = diag(1, s, ..., s).

        All are contiguous float64, on the host. Returns x times `units`, as float32 (row of table, target).
        """

    def mix(self, matrix: np.ndarray, planes: Array) -> Array:
        """A host matrix times each pixel of `planes`, a (y, plane, x) view with contiguous rows."""

    def cube_pass(self, cube: TileCube, abundance: Array, pull: Array, fit: Fit) -> PassSums:
        """Write E'N into `pull`. It and `abundance` are (y, member, x) views with contiguous rows."""

    def iterate(self, state: Array, step: Step, offset: np.ndarray) -> None:
        """Advance a padded, contiguous state in place. `offset` (member, x) is added to the force."""

    def survey(
        self, cube: TileCube, abundance: Array, fit: Fit, scale: np.ndarray, level: float, corner: Corner
    ) -> Survey:
        """Describe a tile's residual. `scale` (band) weighs its squares, and outliers begin at `level`."""


def is_wide(spectra: int, width: int) -> bool:
    """Whether a fit has so many components, as with many classes, that each pixel uses fewer spectra.

    Letting those in one at a time is then up to 50 times as fast as Newton's steps among the components.
    """
    return width > _NARROW and _WIDE_SHARE * spectra <= width**3


def block_shape(shape: tuple[int, ...], corner: Corner) -> tuple[int, int]:
    """How many blocks a tile touches, down and across."""
    return -(-(corner[0] + shape[0]) // BLOCK), -(-(corner[1] + shape[1]) // BLOCK)
