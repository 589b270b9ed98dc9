"""What a reader should know before trusting a result, in plain words."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from scene_unmix.evaluate.materials import Material
from scene_unmix.evaluate.report.fit import Fit

ALIKE_DEGREES = 3.0
NOTABLE_SHARE = 0.01


@dataclass(frozen=True)
class Caution:
    title: str
    text: str


def cautions(result: xr.Dataset, present: list[Material], fit: Fit) -> list[Caution]:
    if not fit.pixels:
        return [Caution("No data", "No pixel has data. Check the scene's no-data value and mask.")]
    checks = [_convergence(result), _misfit(fit), _alike(result, present) if present else _NOTHING]
    return [caution for caution in checks if caution]


_NOTHING = Caution(
    "No material was found",
    "Every abundance is zero. Check that the scene and the library are in the same units.",
)


def _convergence(result: xr.Dataset) -> Caution | None:
    if result.attrs.get("converged", True):
        return None
    text = "The run stopped before it reached its tolerance, so the abundances could still change"
    if "history_distance" in result and result["history_distance"].size:
        distance = float(result["history_distance"].values[-1])
        text += f", by about {100 * distance:.2g}%" if 0 < distance < 1 else ""
    return Caution("Not converged", f"{text}. Run it again with a larger limit on the rounds (--max-rounds).")


def _misfit(fit: Fit) -> Caution | None:
    share = fit.poor / fit.pixels
    if share < NOTABLE_SHARE and not fit.patch:
        return None
    amount = f"{fit.poor:,} pixels" + (f" ({share:.1%} of those with data)" if share >= 0.001 else "")
    return Caution(
        f"The library explains {'most' if share > 0.5 else 'part'} of the scene badly",
        f"In {amount}, the misfit is well above the noise; see row {fit.worst[0]}, column {fit.worst[1]}. "
        "A material may be missing from the library, or there may be cloud or saturation. "
        "Do not trust the abundances there.",
    )


def _alike(result: xr.Dataset, present: list[Material]) -> Caution | None:
    """Compare each material found with the whole library, since its twin could as well have been chosen."""
    spectra = np.nan_to_num(result["spectra"].transpose("endmember", "band").values.astype(float))
    unit = spectra / np.maximum(np.linalg.norm(spectra, axis=1, keepdims=True), 1e-300)
    names = result["endmember"].values
    pairs: dict[frozenset[int], tuple[int, int, float]] = {}
    for material in present:
        angles = np.degrees(np.arccos(np.clip(unit @ unit[material.index], -1, 1)))
        angles[material.index] = np.inf
        twin = int(angles.argmin())
        if angles[twin] < ALIKE_DEGREES:
            pairs.setdefault(frozenset((material.index, twin)), (material.index, twin, angles[twin]))
    if not pairs:
        return None
    listed = [
        f"“{names[a]}” and “{names[b]}” ({angle:.1f}° apart)" for a, b, angle in list(pairs.values())[:4]
    ]
    more = f"; and {len(pairs) - len(listed)} more" if len(pairs) > len(listed) else ""
    return Caution(
        "Some spectra are too alike to tell apart",
        f"{'; '.join(listed)}{more}. The sum of such a pair is more reliable than the split between them.",
    )
