"""How a scene's area is shared among classes, flagged pixels and those without data."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.core.dates import date_labels, some_dates
from scene_unmix.core.notes import Notes
from scene_unmix.core.windows import Window
from scene_unmix.result.colours import COLOURS, Colours, colours_for
from scene_unmix.result.schema import FLAGS
from scene_unmix.result.tally import Tally, added
from scene_unmix.result.view import Result

FLAGGED, EMPTY, UNEXPLAINED = "Flagged", "No data", "No material"
_ROUNDING = 1e-4
_EVEN = 0.002  # Pixels whose areas are this near their mean, as in a UTM scene, may all count alike.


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


def covers_of(result: Result) -> tuple[Cover, list[Cover]]:
    """The cover by ground area: of all the dates' pixels together, and of each date.

    It reads the maps only if the result does not state it, or if its pixels differ much in area.
    """
    ground = result.grid.areas
    unit = ground.mean if ground else None

    def weights(window: Window) -> np.ndarray:
        assert ground
        areas = ground.window(*window).ravel()
        return np.array([np.ones(len(areas)), areas / unit])

    tallies = result.measure(weights) if ground and ground.spread > _EVEN else result.tallies
    return _cover(result, added(tallies), unit), [_cover(result, tally, unit) for tally in tallies]


def cover_of(result: Result) -> Cover:
    return covers_of(result)[0]


def stated_cover(result: Result) -> Cover | None:
    """With all pixels counted alike, if that reads no map."""
    ground = result.grid.areas
    return _cover(result, result.stated, ground.mean if ground else None) if result.states_cover else None


def _cover(result: Result, tally: Tally, unit: float | None) -> Cover:
    """A tally with weights has the counts of pixels first, and their areas in `unit`s last."""
    size, pixels, flagged = (int(np.ravel(count)[0]) for count in (tally.size, tally.pixels, tally.flagged))
    shares = np.nan_to_num(tally.mean(result.cover_figure)).reshape(len(result.names), -1)[:, -1]
    counts = zip(FLAGS, tally.reasons.reshape(len(FLAGS), -1)[:, 0], strict=True)
    reasons = {name: int(count) for name, count in counts if count}
    extents = (float(np.ravel(count)[-1]) * (unit or 1) for count in (tally.clear, tally.flagged))
    return Cover(result.dim, result.names, shares, size, pixels, flagged, reasons, unit, *extents)


def haze_notes(result: Result) -> Notes:
    """Why some dates of a table have no cover."""
    if result.times is None or not (hazy := result.figure("hazy")).any():
        return Notes()
    dates = some_dates(np.array(date_labels(result.times))[hazy].tolist())
    text = (
        f"There is no cover for {dates}: a date that is whiter than the clear ones is taken for cloud or "
        "haze, and all its pixels are flagged. For snow, use open_result(keep_hazy=True) (--keep-hazy)."
    )
    return Notes.of("hazy_dates", [text])


def cover_colours(result: Result, chosen: Colours | None = None, dim: str | None = None) -> dict[str, str]:
    """The colour of each class or spectrum. But for a large library, they are the same for every scene."""
    dim = dim or result.dim
    names = result.dataset[dim].values
    if dim == "endmember" and len(names) > len(COLOURS):
        names = names[np.argsort(-result.spectrum_shares, kind="stable")]
    return colours_for([str(name) for name in names], chosen)
