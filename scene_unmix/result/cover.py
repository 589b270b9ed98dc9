"""How a scene's area is shared among classes, flagged pixels and those without data."""

from dataclasses import dataclass

import numpy as np

FLAGGED, EMPTY, UNEXPLAINED = "Flagged", "No data", "No material"
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Area:
    name: str
    pixels: float
    extent: float  # square metres, or pixels where there is no map grid
    cover: float | None = None  # its share of the unflagged ground; None for pixels that count apart


@dataclass(frozen=True)
class Cover:
    dim: str  # "class", or "endmember" for a library without classes
    names: list[str]
    shares: np.ndarray  # each one's mean fraction over the unflagged ground
    pixels: int
    with_data: int
    flagged: int
    reasons: dict[str, int]  # flagged pixels by reason; a pixel may have several
    pixel_area: float | None  # the mean, in square metres
    clear_extent: float
    flagged_extent: float

    @property
    def extent(self) -> float:
        return self.pixels * (self.pixel_area or 1)

    @property
    def clear(self) -> int:
        return self.with_data - self.flagged

    @property
    def ranked(self) -> list[int]:
        """The positions of those that cover anything, the largest first."""
        return [int(i) for i in np.argsort(-self.shares, kind="stable") if self.shares[i] > 0]

    def areas(self, chosen: list[int] | None = None) -> list[Area]:
        """Rows that add up to the scene. Those not `chosen` share one row."""
        chosen = self.ranked if chosen is None else chosen
        shares = [(self.names[i], float(self.shares[i])) for i in chosen]
        if rest := sorted(set(self.ranked) - set(chosen)):
            shares.append((f"{len(rest):,} other{'s' * (len(rest) > 1)}", float(self.shares[rest].sum())))
        left = float(1 - self.shares.sum()) if self.shares.sum() < 1 - _ROUNDING else 0.0
        apart = [
            Area(UNEXPLAINED, left * self.clear, left * self.clear_extent),
            Area(FLAGGED, self.flagged, self.flagged_extent),
            Area(EMPTY, self.pixels - self.with_data, self.extent - self.clear_extent - self.flagged_extent),
        ]
        return [
            *(Area(name, share * self.clear, share * self.clear_extent, share) for name, share in shares),
            *(area for area in apart if area.pixels),
        ]

    def area_text(self, extent: float) -> str:
        """In one unit and to one precision for the whole scene, so that the rows visibly add up."""
        size, unit = 1.0, "pixels" if self.pixel_area is None else "m²"
        if self.pixel_area and self.extent >= 1e5:
            size, unit = 1e6, "km²"
        decimals = max(0, 3 - int(np.floor(np.log10(max(self.extent / size, 1e-9)))))
        return f"{extent / size:,.{decimals}f} {unit}"
