"""A result's cover: how the scene's area is shared among classes, flagged pixels and those without data."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from scene_unmix.io.geo.ground import pixel_areas
from scene_unmix.io.results.colours import COLOURS, Colours, colours_for

NO_DATA = "no_data"
FLAGGED, EMPTY, UNEXPLAINED = "Flagged", "No data", "No material"
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Area:
    name: str
    pixels: float
    cover: float | None = None  # its share of the unflagged pixels; None for pixels that count apart


@dataclass(frozen=True)
class Cover:
    dim: str  # "class", or "endmember" for a library without classes
    names: list[str]
    shares: np.ndarray  # each one's mean fraction over the unflagged pixels
    pixels: int
    with_data: int
    flagged: int
    reasons: dict[str, int]  # flagged pixels by reason; a pixel may have several
    pixel_area: float | None  # square metres

    @property
    def ranked(self) -> list[int]:
        """The positions of those that cover anything, the largest first."""
        return [int(i) for i in np.argsort(-self.shares, kind="stable") if self.shares[i] > 0]

    def areas(self, chosen: list[int] | None = None) -> list[Area]:
        """Rows that add up to the scene. Those not `chosen` share one row."""
        unflagged, ranked = self.with_data - self.flagged, self.ranked
        chosen = ranked if chosen is None else chosen
        shares = [(self.names[i], float(self.shares[i])) for i in chosen]
        if rest := sorted(set(ranked) - set(chosen)):
            shares.append((f"{len(rest):,} other{'s' * (len(rest) > 1)}", float(self.shares[rest].sum())))
        left = unflagged * (1 - self.shares.sum()) if self.shares.sum() < 1 - _ROUNDING else 0
        apart = {UNEXPLAINED: left, FLAGGED: self.flagged, EMPTY: self.pixels - self.with_data}
        return [
            *(Area(name, share * unflagged, share) for name, share in shares),
            *(Area(name, float(count)) for name, count in apart.items() if count),
        ]

    def area_text(self, pixels: float) -> str:
        """In one unit and to one precision for the whole scene, so that the rows visibly add up."""
        size, unit = (1.0, "pixels") if self.pixel_area is None else (self.pixel_area, "m²")
        if self.pixel_area and self.pixels * size >= 1e5:
            size, unit = size / 1e6, "km²"
        decimals = max(0, 3 - int(np.floor(np.log10(max(self.pixels * size, 1e-9)))))
        return f"{pixels * size:,.{decimals}f} {unit}"


def cover_dim(result: xr.Dataset) -> str:
    return "class" if "class_fraction" in result or "class_abundance" in result else "endmember"


def flag_masks(result: xr.Dataset) -> dict[str, int]:
    """Each flag's name and bit. Results of format 1 have none."""
    if "flags" not in result:
        return {}
    attrs = result["flags"].attrs
    return dict(zip(attrs["flag_meanings"].split(), map(int, np.ravel(attrs["flag_masks"])), strict=True))


def stated_cover(result: xr.Dataset) -> Cover | None:
    """What the run summed up, unless it did not or the result has been cut since. It reads no map."""
    dim, size = cover_dim(result), result.sizes["y"] * result.sizes["x"]
    name = "class_cover" if dim == "class" else "mean_fraction"
    if name not in result or "flag_pixels" not in result:
        return None
    counts = dict(zip(map(str, result["flag"].values), map(int, result["flag_pixels"].values), strict=True))
    with_data, flagged = int(result.attrs.get("pixels", -1)), int(result.attrs.get("flagged_pixels", 0))
    if with_data + counts.pop(NO_DATA, 0) != size:
        return None
    return _cover(result, result[name].values, with_data, flagged, counts)


def cover_of(result: xr.Dataset) -> Cover:
    """The cover, measured from the maps if the result does not state it."""
    if cover := stated_cover(result):
        return cover
    dim, positions = cover_dim(result), counted(result)
    shares = fractions(result, positions)
    with_data = shares.isel({dim: 0}, drop=True).notnull()
    flags = result["flags"].fillna(0).astype(int) if "flags" in result else xr.zeros_like(with_data, int)
    maps = {name: flags & mask != 0 for name, mask in flag_masks(result).items() if name != NO_DATA}
    sums = xr.Dataset(
        {
            "shares": shares.where(flags == 0).astype(float).sum(("y", "x")),
            "with_data": with_data.sum(),
            "flagged": (with_data & (flags != 0)).sum(),
            **{name: (with_data & raised).sum() for name, raised in maps.items()},
        }
    ).compute()
    count, flagged = int(sums["with_data"]), int(sums["flagged"])
    means = np.zeros(result.sizes[dim])
    means[positions] = sums["shares"].values / max(count - flagged, 1)
    return _cover(result, means, count, flagged, {name: int(sums[name]) for name in maps})


def _cover(
    result: xr.Dataset, shares: np.ndarray, with_data: int, flagged: int, reasons: dict[str, int]
) -> Cover:
    dim, size = cover_dim(result), result.sizes["y"] * result.sizes["x"]
    names = [str(name) for name in result[dim].values]
    shares = np.nan_to_num(shares.astype(float)) * (with_data > flagged)
    reasons = {name: count for name, count in reasons.items() if count}
    ground = pixel_areas(result)
    return Cover(dim, names, shares, size, with_data, flagged, reasons, ground.mean if ground else None)


def counted(result: xr.Dataset) -> np.ndarray:
    """The positions of the classes, or spectra, whose maps make up the cover. There is at least one."""
    dim = cover_dim(result)
    present = np.ones(result.sizes[dim], bool)
    if dim == "endmember" and "peak_abundance" in result:
        present = (result["peak_abundance"].values > 0) & ~shade_spectra(result)
    return np.flatnonzero(present) if present.any() else np.zeros(1, int)


def shade_spectra(result: xr.Dataset) -> np.ndarray:
    """Which spectra are the library's own shade: they have a map, and are no part of the cover."""
    if "is_shade" in result.variables:
        return result["is_shade"].values.astype(bool)
    return np.zeros(result.sizes["endmember"], bool)


def spectrum_shares(result: xr.Dataset) -> np.ndarray:
    """Each spectrum's share of the scene, without flagged pixels where that is known. It reads no map."""
    for name in "mean_fraction", "mean_abundance":
        if name in result and (means := np.nan_to_num(result[name].values.astype(float))).any():
            return means / means.sum()
    return np.zeros(result.sizes["endmember"])


def amounts(result: xr.Dataset) -> xr.DataArray:
    """Maps (class or endmember, y, x) in proportion to each pixel's cover."""
    name = next(name for name in ("class_fraction", "class_abundance", "abundance") if name in result)
    return result[name].transpose(cover_dim(result), "y", "x")


def fractions(result: xr.Dataset, positions: np.ndarray | list[int]) -> xr.DataArray:
    """The share of each pixel that the classes, or spectra, at these positions cover; computed lazily."""
    maps, dim = amounts(result), cover_dim(result)
    if maps.name == "class_fraction":
        return maps.isel({dim: positions})
    maps = maps if maps.chunks else maps.chunk({dim: 1})
    total = maps.isel({dim: counted(result)}).sum(dim, skipna=False)
    return maps.isel({dim: positions}) / total.where(total != 0, 1)


def cover_colours(
    result: xr.Dataset, chosen: Colours | None = None, dim: str | None = None
) -> dict[str, str]:
    """The colour of each class or spectrum. But for a large library, they are the same for every scene."""
    dim = dim or cover_dim(result)
    names = result[dim].values
    if dim == "endmember" and len(names) > len(COLOURS):
        names = names[np.argsort(-spectrum_shares(result), kind="stable")]
    return colours_for([str(name) for name in names], chosen)
