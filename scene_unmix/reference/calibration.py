"""From an uncorrected result, its scene and the plots to the record of a correction."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from scene_unmix.io.scenes.window import WindowReader, block_shape
from scene_unmix.reference.learning import FEWEST_PLOTS, learn
from scene_unmix.reference.maps import CoverMaps, values_at
from scene_unmix.reference.observing import observe, plot_means
from scene_unmix.reference.overlay import Overlap
from scene_unmix.reference.reading.plots import Plots
from scene_unmix.reference.record import Record
from scene_unmix.reference.remarks import Remarks, count_of
from scene_unmix.reference.spacing import halves, site_numbers

MOST_PLOTS = 300  # Each costs time in every pixel, and more gain little.
_MOST_PIXELS = 200  # of a plot, whose spectra are averaged
_READ_BYTES = 2**23


def calibrate(
    plots: Plots, identity: str, result: xr.Dataset, readers: Sequence[WindowReader | None]
) -> tuple[Record, Remarks]:
    """`readers` has each date's scene. The remarks are those that reading the plots did not make."""
    maps, remarks, bands = CoverMaps(result), Remarks(), result["band"].values
    observed = observe(plots, maps, remarks)
    chosen = np.sort(np.random.default_rng(0).permutation(len(observed.kept))[:MOST_PLOTS])
    if len(chosen) < len(observed.kept):
        remarks.notes.append(
            f"The correction takes {MOST_PLOTS} of {len(observed.kept):,} plots, drawn at random."
        )
    kept, found = observed.kept[chosen], observed.found[chosen]
    pixels = observed.pixels.take(np.isin(observed.pixels.owner, chosen))
    pixels = pixels._replace(owner=np.searchsorted(chosen, pixels.owner))
    places, dates, true = plots.places[kept], plots.dates[kept], plots.cover[kept]

    sites = site_numbers(places, maps.mapped_places(int(np.bincount(dates).argmax())))
    if not sites.any() and len(kept) >= FEWEST_PLOTS:
        sites = halves(places)
        remarks.doubts.append(
            "All the plots lie in one part of the scene, so the correction's accuracy is known only "
            "there. Add plots elsewhere."
        )
    correction, held_out = learn(found, _spectra(pixels, dates, readers, bands), true, sites)
    before, after = (100 * np.nanmean(np.abs(cover - true)) for cover in (found, held_out))
    if len(kept) < FEWEST_PLOTS:
        remarks.doubts.append(
            f"The cover is not corrected, as that takes {FEWEST_PLOTS} plots and there are {len(kept)}. "
            f"Its mean error there is {before:.1f} points."
        )
    else:
        remarks.notes.append(
            f"Corrected with {count_of(len(kept))} at {count_of(sites.max() + 1, 'site')}. The mean error, "
            f"cross-validated by site, is {after:.1f} points against {before:.1f} uncorrected."
        )
    if len(kept) >= FEWEST_PLOTS and correction.share < 0.5:
        remarks.notes.append("The plots show little or no gain, so the cover is left nearly as it was.")
    notes = [*plots.remarks.doubts, *remarks.doubts, *plots.remarks.notes, *remarks.notes]
    wavelength, fwhm = (np.array(result.get(name, ()), float) for name in ("wavelength", "fwhm"))
    about = maps.names, bands.tolist(), wavelength, fwhm, identity, notes
    return Record(correction, *about, maps.grid.coordinates(places), true, found, held_out), remarks


def _spectra(
    pixels: Overlap, dates: np.ndarray, readers: Sequence[WindowReader | None], bands: np.ndarray
) -> np.ndarray:
    """Each plot's mean spectrum."""
    pixels = pixels.take(np.lexsort((pixels.col, pixels.row, pixels.owner)))
    steps = -(-np.bincount(pixels.owner) // _MOST_PIXELS)
    pixels = pixels.take(np.arange(len(pixels.owner)) % steps[pixels.owner] == 0)
    values = np.empty((len(pixels.owner), len(bands)))
    for date, reader in enumerate(readers):
        if reader and (at := dates[pixels.owner] == date).any():
            block, depth = block_shape(reader, _READ_BYTES), reader.shape[2]
            values[at] = values_at(pixels.row[at], pixels.col[at], reader.read, block, depth)[:, bands]
    return plot_means(pixels, values, len(dates))
