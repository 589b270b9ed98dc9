"""A result's cover: as the run stated it, or as measured from the maps."""

import numpy as np
import xarray as xr

from scene_unmix.geo.old_grid import pixel_areas
from scene_unmix.result.colours import COLOURS, Colours, colours_for
from scene_unmix.result.cover import Cover
from scene_unmix.result.old_series import as_one, at_date, is_series

NO_DATA = "no_data"
_AMOUNTS = "class_fraction", "class_abundance", "abundance"
_EVEN = 0.002  # Pixels whose areas are this near their mean, as in a UTM scene, may all count alike.


def cover_dim(result: xr.Dataset) -> str:
    return "class" if "class_fraction" in result or "class_abundance" in result else "endmember"


def flag_masks(result: xr.Dataset) -> dict[str, int]:
    """Each flag's name and bit. Results of format 1 have none."""
    if "flags" not in result:
        return {}
    attrs = result["flags"].attrs
    return dict(zip(attrs["flag_meanings"].split(), map(int, np.ravel(attrs["flag_masks"])), strict=True))


def map_names(result: xr.Dataset) -> list[str]:
    return [str(name) for name, array in result.data_vars.items() if {"y", "x"} <= set(array.dims)]


def stated_cover(result: xr.Dataset) -> Cover | None:
    """What the run summed up, unless it did not or the result has been cut since. It reads no map.

    That of a series is of all its dates' pixels together.
    """
    name = "class_cover" if cover_dim(result) == "class" else "mean_fraction"
    if name not in result or "flag_pixels" not in result or "y" not in result.dims:
        return None
    stated = as_one(result) if is_series(result) else result
    with_data, flagged = int(stated.attrs.get("pixels", -1)), int(stated.attrs.get("flagged_pixels", 0))
    if with_data < 0 or with_data + int(stated["flag_pixels"].sel(flag=NO_DATA)) != _size(result):
        return None
    return _cover(result, stated[name].values, with_data, flagged, stated)


def cover_of(result: xr.Dataset) -> Cover:
    """The cover by ground area, which is measured from the maps unless the result states it."""
    ground = pixel_areas(result)
    if (not ground or ground.spread <= _EVEN) and (cover := stated_cover(result)):
        return cover
    sums = tally(result, xr.Variable(("y", "x"), ground.window()) if ground else None).compute()
    sums = sums.sum("time") if is_series(sums) else sums
    clear, counts = float(sums["clear_area"]), (int(sums["pixels"]), int(sums["flagged_pixels"]))
    shares = sums["covered"].values / (clear or 1)
    return _cover(result, shares, *counts, sums, (clear, float(sums["flagged_area"])))


def date_covers(series: xr.Dataset) -> list[Cover]:
    return [cover_of(at_date(series, index)) for index in range(series.sizes["time"])]


def tally(result: xr.Dataset, areas: xr.Variable | None = None) -> xr.Dataset:
    """Sums over each date's pixels, computed lazily. Without `areas`, each pixel's is 1."""
    dim, plane, weight = cover_dim(result), ("y", "x"), 1 if areas is None else areas
    known, flags, positions = has_data(result), flags_of(result), counted(result)
    clear, masks = known & (flags == 0), flag_masks(result)
    shares = fractions(result, positions).variable.where(clear, 0) * weight
    covered = xr.DataArray(shares.sum(plane, dtype=float)).assign_coords({dim: positions})
    sums = {
        "covered": covered.reindex({dim: range(result.sizes[dim])}, fill_value=0).variable,
        "pixels": known.sum(plane),
        "flagged_pixels": (known & ~clear).sum(plane),
        "clear_area": (clear * weight).sum(plane),
        "flagged_area": ((known & ~clear) * weight).sum(plane),
    }
    if masks:
        sums["flag_pixels"] = xr.Variable.concat(
            [(flags & bit != 0).sum(plane) for bit in masks.values()], "flag"
        )
    return xr.Dataset(sums, {"flag": list(masks)}).transpose(..., dim, "flag")


def _size(result: xr.Dataset) -> int:
    return result.sizes["y"] * result.sizes["x"] * result.sizes.get("time", result.attrs.get("dates", 1))


def _cover(
    result: xr.Dataset,
    shares: np.ndarray,
    with_data: int,
    flagged: int,
    counts: xr.Dataset,
    extents: tuple[float, float] | None = None,
) -> Cover:
    dim, ground = cover_dim(result), pixel_areas(result)
    names = [str(name) for name in result[dim].values]
    shares = np.nan_to_num(shares.astype(float)) * (with_data > flagged)
    raised = counts["flag_pixels"].to_series().items() if "flag_pixels" in counts else ()
    reasons = {str(name): int(count) for name, count in raised if count and name != NO_DATA}
    unit = ground.mean if ground else None
    extents = extents or ((with_data - flagged) * (unit or 1), flagged * (unit or 1))
    return Cover(dim, names, shares, _size(result), with_data, flagged, reasons, unit, *extents)


def has_data(result: xr.Dataset) -> xr.Variable:
    """Where the cover is known. A user's mask, or a clip, shows in it and not in the stored flags."""
    return amounts(result).variable.isel({cover_dim(result): counted(result)[0]}).notnull()


def flags_of(result: xr.Dataset) -> xr.Variable:
    """The flags, with no data wherever the cover is unknown."""
    known = has_data(result)
    if "flags" not in result:
        return (~known).astype(np.uint8)
    flags = result["flags"].variable.transpose(*known.dims)
    return flags.where(known, np.uint8(flag_masks(result).get(NO_DATA, 1)))


def counted(result: xr.Dataset) -> np.ndarray:
    """The positions of the classes, or spectra, whose maps make up the cover. There is at least one."""
    dim = cover_dim(result)
    present = np.ones(result.sizes[dim], bool)
    if dim == "endmember" and "peak_abundance" in result:
        present = (peaks(result) > 0) & ~shade_spectra(result)
    return np.flatnonzero(present) if present.any() else np.zeros(1, int)


def peaks(result: xr.Dataset) -> np.ndarray:
    """Each spectrum's highest abundance, on any date."""
    values = np.nan_to_num(result["peak_abundance"].transpose(..., "endmember").values)
    return values.reshape(-1, values.shape[-1]).max(0)


def shade_spectra(result: xr.Dataset) -> np.ndarray:
    """Which spectra are the library's own shade: they have a map, and are no part of the cover."""
    if "is_shade" in result.variables:
        return result["is_shade"].values.astype(bool)
    return np.zeros(result.sizes["endmember"], bool)


def spectrum_shares(result: xr.Dataset) -> np.ndarray:
    """Each spectrum's share of the scene, without flagged pixels where that is known. It reads no map."""
    result = as_one(result) if is_series(result) else result
    for name in "mean_fraction", "mean_abundance":
        if name in result and (means := np.nan_to_num(result[name].values.astype(float))).any():
            return means / means.sum()
    return np.zeros(result.sizes["endmember"])


def holds_cover(result: xr.Dataset) -> bool:
    return cover_dim(result) in result.dims and any(name in result for name in _AMOUNTS)


def amounts(result: xr.Dataset) -> xr.DataArray:
    """Maps (class or endmember, y, x) in proportion to each pixel's cover."""
    name = next(name for name in _AMOUNTS if name in result)
    return result[name].transpose(..., cover_dim(result), "y", "x")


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
