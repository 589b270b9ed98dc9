"""The last step of the default model: each pixel fitted with the whole library.

For a pixel v, spectra E and the residual e = v - E a, it minimises over a >= 0

    (e' C⁻¹ e  +  2 near sum_k a_k |v - E_k|²) / |v|²  +  sum_k ridge_k a_k²  +  sum_weight (sum_k a_k - 1)²

where C is how a pixel of norm 1 is expected to differ from the library's mixtures. The ridge makes each
abundance a function of the residual, so the engines search among residuals, which have few dimensions.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from scene_unmix.solver.engines.base import FIT_BLOCK, Engine

_DARKEST = 0.05  # of the usual brightness; a darker pixel's misfit is taken to be no smaller


@dataclass(frozen=True)
class LibraryFit:
    spectra: np.ndarray  # (spectrum, band), in the scene's units
    components: np.ndarray  # (band, component): takes a spectrum to coordinates in which C is the identity
    ridge: np.ndarray  # (spectrum)
    near: float
    sum_weight: float
    brightness: float  # the norm of a usual pixel

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def width(self) -> int:
        """The columns of the engines' table: the total, the components and the cost."""
        return _whole_blocks(self.components.shape[1] + 2)

    @cached_property
    def _operands(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The table and the units of `Engine.fit_library`, and the matrix that makes the pixels' targets."""
        (count, bands), scores = self.spectra.shape, self.spectra @ self.components
        units, table = np.zeros(_whole_blocks(count)), np.zeros((_whole_blocks(count), self.width))
        table[:count, 0], table[:count, 1 : 1 + scores.shape[1]] = np.sqrt(self.sum_weight), scores
        table[:count, -1], units[:count] = self.near * np.sum(self.spectra**2, axis=1), self.ridge**-0.5
        # The part of the distances that is linear in the pixel only moves its target.
        spanned = np.linalg.lstsq(scores, self.spectra)[0].T
        projector = np.zeros((bands, self.width))
        projector[:, 1 : 1 + scores.shape[1]] = self.components + 2 * self.near * spanned
        return table * units[:, None], units, projector

    def solve(self, engine: Engine, pixels: np.ndarray) -> np.ndarray:
        """Float32 abundances (spectrum, pixel) of finite `pixels` (pixel, band), all on the host."""
        (table, units, projector), pixels = self._operands, pixels.astype(np.float64, copy=False)
        targets, squares = pixels @ projector, np.einsum("nb,nb->n", pixels, pixels)
        targets[:, -1] = scales = squares + (_DARKEST * self.brightness) ** 2
        targets[:, 0] = (self.sum_weight - self.near * squares / scales) / np.sqrt(self.sum_weight)
        found = engine.fit_library(table, units, targets)[: len(self.spectra)]
        found[:, squares == 0] = 0  # or the weight on the total would find something in nothing
        return found


def _whole_blocks(count: int) -> int:
    return -(-count // FIT_BLOCK) * FIT_BLOCK
