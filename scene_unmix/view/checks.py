"""What a reader should know before trusting a result, in plain words.

The terminal, Python's warnings, the batch summary and the report all say what `checks` finds. It reads only
the result's small variables, so it costs the same for any size of scene.
"""

import numpy as np
from scipy.optimize import nnls

from scene_unmix.core.dates import some_dates
from scene_unmix.core.notes import Level, Note, Notes
from scene_unmix.core.text import printable
from scene_unmix.readers.libraries import PREFIX, is_builtin
from scene_unmix.readers.libraries.builtin import known_error
from scene_unmix.readers.libraries.library import class_of
from scene_unmix.result.cover import Cover, stated_cover
from scene_unmix.result.view import Result

_FEW_FLAGGED = 0.05  # of the pixels; more would raise `rmse` markedly
_NOTABLE_FLAGGED = 0.05  # clear real scenes have up to a few percent of odd roofs and deep shadow
_NOTABLE_UNFIT = 0.25  # water vapour takes up to a fifth of the bands
_POOR_MISFIT = 0.12  # of the signal; real libraries leave 1 to 8%
_ALIKE_DEGREES = 3.0
_CONFUSED_SHARE = 0.25
_NOTABLE_COVER, _NOTABLE_PEAK = 0.01, 0.5  # a class matters if it is this widespread, or this strong anywhere
_MOST_COMPARED = 500
_FEWEST_MATERIALS = 50  # A smaller library was chosen for its scene, and its twins are named pair by pair.
_CROWDED = 3  # materials for each shape that the bands tell apart
_LEADING, _NAMED = 10, 2  # as many as the terminal lists, and the main parts of each one's stand-in
_LISTED = 4
_KEEP_HAZY = "keep_hazy=True (--keep-hazy) overrules this, as for a study of snow"
# Cloud fits badly too, so the more telling reasons come first.
_CAUSES = {
    "hazy": f"cloud, haze or snow, for which the whole date is left out; {_KEEP_HAZY}",
    "too_bright": "cloud, snow, glint, or bright ground that the library lacks",
    "too_dark": "deep shadow, or water that the library lacks",
    "few_bands": "gaps in the data",
    "poor_fit": "a material that the library lacks, or thin cloud",
}


def checks(result: Result, cover: Cover | None = None) -> Notes:
    """The doubts, the gravest first, and then the remarks. `cover` is by default what the result states."""
    cover = cover or stated_cover(result)
    if (cover.with_data if cover else result.stated.pixels) == 0:
        text = "No pixel has data. Check the scene's no-data value and mask."
        return Notes([Note("no_data", text, Level.DOUBT, "No data")])
    title = "The input looks wrong"
    suspected = [Note("input", text, Level.DOUBT, title) for text in result.attributes.suspicions]
    notes = [
        *suspected,
        _nothing(result),
        *([_cloudy_dates(result), _empty_dates(result)] if result.is_series else []),
        _flagged(result, cover),
        _water(result, cover),
        None if suspected else _misfit(result),
        _known_error(result),
        _in_doubt(result),
        _unfit_bands(result),
        _unidentified(result) or _alike(result),
        _convergence(result),
        _confused(result),
    ]
    return Notes(sorted(filter(None, notes), key=lambda note: -note.level))


def warn_about(result: Result) -> None:
    """Give a finished run's warnings. Suspicions about its input were given before the work began."""
    Notes(note for note in checks(result) if note.code != "input").announce(Level.DOUBT)


def cloudy(series: Result) -> np.ndarray:
    """The dates on which most pixels are flagged, as all are on a hazy one."""
    return 2 * series.figure("flagged_pixels") > series.figure("pixels")


def misfit(result: Result) -> float | None:
    """What the library leaves unexplained beyond the sensor's noise, as a share of the signal."""
    # Cloud raises the first, and the second knows nothing of shade.
    means = np.nan_to_num(result.stated.mean("mean_abundance")), result.spectrum_shares
    signal = np.sqrt(np.mean(np.square(np.stack(means) @ result.spectra), axis=1)).min()
    noise, level = result.attributes.sensor_noise, _residual_level(result)
    if noise is None or level is None or not signal > 0:
        return None
    return float(np.sqrt(max(level**2 - noise**2, 0)) / signal)


def reasons_text(cover: Cover) -> str:
    ranked = sorted(cover.reasons.items(), key=lambda item: -item[1])
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in ranked)


def _residual_level(result: Result) -> float | None:
    """A usual pixel's residual. Outliers and cloud raise the plain `rmse`."""
    if result.attributes.typical_residual is not None:
        return result.attributes.typical_residual
    tally = result.stated
    clean = not tally.sums.get("outlier_share") and tally.flagged < _FEW_FLAGGED * tally.pixels
    return float(tally.mean("rmse")) if clean and "rmse" in tally.sums else None


def _nothing(result: Result) -> Note | None:
    if result.found.any():
        return None
    text = "Every abundance is zero. Check that the scene and the library are in the same units."
    return Note("nothing_found", text, Level.DOUBT, "No material was found")


def _cloudy_dates(series: Result) -> Note | None:
    labels, unclear, hazy = np.array(series.labels), cloudy(series), series.figure("hazy")
    if not unclear.any():
        return None
    text = (
        f"Cloud, haze or snow that no mask left out may lie over {some_dates(labels[unclear].tolist())}: "
        "most pixels are flagged, or whiter than on the clear dates. An offset that is left in on only some "
        "dates looks the same."
    )
    if hazy.any():
        text += f" Dates that are whiter ({some_dates(labels[hazy].tolist())}) are left out of the cover: "
        text += f"{_KEEP_HAZY}."
    if (unclear & ~hazy).any():
        text += f" Distrust the cover of {'the others' if hazy.any() else 'those dates'}."
    return Note("cloudy_dates", text, Level.DOUBT, "Some dates are cloudy")


def _empty_dates(series: Result) -> Note | None:
    empty = np.array(series.labels)[series.figure("pixels") == 0].tolist()
    text = f"Dates without data: {len(empty):,} of {series.dates:,} ({some_dates(empty)})."
    return Note("empty_dates", text, Level.INFO, "Some dates are empty") if empty else None


def _flagged(result: Result, cover: Cover | None) -> Note | None:
    when = ""
    if result.is_series and (unclear := cloudy(result)).any():  # Their flags have a note of their own.
        cover = None if unclear.all() else stated_cover(result.isel(time=~unclear))
        when = " on the dates that are not cloudy"
    if not cover or not cover.flagged:
        return None
    share = cover.flagged / cover.with_data
    causes = [text for name, text in _CAUSES.items() if 2 * cover.reasons.get(name, 0) >= cover.flagged]
    usual = f"The usual cause is {causes[0]}. " if causes else ""
    amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    return Note(
        "flagged",
        f"Pixels flagged and left out of the cover{when}: {cover.flagged:,}, or {amount} of those with "
        f"data ({reasons_text(cover)}). {usual}The map of flags shows where.",
        Level.DOUBT if share >= _NOTABLE_FLAGGED else Level.INFO,
        f"{'Most' if share > 0.5 else 'Some'} pixels are not to be trusted",
    )


def _water(result: Result, cover: Cover | None) -> Note | None:
    dark = cover.reasons.get("too_dark", 0) if cover else 0
    if not (cover and dark) or not is_builtin(result.attributes.library_source) or "water" in _owners(result):
        return None
    text = (
        f"Pixels that are flagged as too dark ({dark:,}) may be open water, which this library lacks. "
        f"To map it, use {PREFIX}land with its class water."
    )
    level = Level.DOUBT if dark >= _NOTABLE_FLAGGED * cover.with_data else Level.INFO
    return Note("water", text, level, "The scene may have water")


def _known_error(result: Result) -> Note | None:
    """Trying a library on its own spectra cannot show this. A corrected result has its own figures."""
    made, wavelength = result.attributes, result.dataset.get("wavelength")
    if not is_builtin(made.library_source) or made.correction or made.corrections or wavelength is None:
        return None
    text, is_weak = known_error(set(_owners(result)), wavelength.values)
    title = "Dry plants and soil are poorly separated" if is_weak else "The library's known error"
    return Note("known_error", text, Level.DOUBT if is_weak else Level.INFO, title) if text else None


def _in_doubt(result: Result) -> Note | None:
    if not (names := [f"“{name}”" for name in result.attributes.in_doubt]):
        return None
    text = (
        f"Through this noise, these cannot be told from each other or from shade: {_listed(names)}. Each may "
        "be too large, too small or missing, above all if it is dark. Keep only the materials that can occur "
        "there, or check them against plots."
    )
    return Note("in_doubt", text, Level.DOUBT, "The noise hides some materials")


def _misfit(result: Result) -> Note | None:
    share = misfit(result)
    if share is None or share < _POOR_MISFIT:
        return None
    # Under heavy noise, a small error in the noise's own estimate would pass for misfit.
    if (_residual_level(result) or 0) < 2 * (result.attributes.sensor_noise or 0):
        return None
    text = (
        f"The library misses the scene by {share:.0%} of its signal, where a fitting one misses by a few "
        "percent. A common material is probably missing from it: add spectra, best from the scene itself. "
        "Haze, or a scene that is not surface reflectance, has the same effect."
    )
    return Note("misfit", text, Level.DOUBT, "The library explains the scene badly")


def _unfit_bands(result: Result) -> Note | None:
    unfit = len(result.attributes.unfit_bands)
    bands = unfit + result.dataset.sizes["band"]
    if unfit <= _NOTABLE_UNFIT * bands:
        return None
    text = (
        f"{unfit} of {bands} bands were left out because no mixture fits them, which is more than water "
        "vapour explains. Check the wavelengths and the atmospheric correction."
    )
    return Note("unfit_bands", text, Level.DOUBT, "Many bands could not be fitted")


def _convergence(result: Result) -> Note | None:
    if result.converged:
        return None
    text = "The run did not converge" + (f" in {result.rounds} rounds" if result.rounds else "")
    distances, tol = result.history.get("history_distance"), result.attributes.tol
    if distances is not None and tol is not None:
        text += f": it is an estimated {distances[-1]:.1e} from the solution and tol is {tol:g}"
    text += "; raise max_rounds (--max-rounds) or tol."
    return Note("convergence", text, Level.DOUBT, "Not converged")


# What the library cannot tell apart


def _unidentified(result: Result) -> Note | None:
    """If the materials far outnumber what the bands tell apart, and a leading one can be replaced.

    Others stand in for a material if their mixture in its place changes the scene's mean spectrum by less
    than the share of the signal that the library misses anyway.
    """
    exact = result.attributes.roughness == 0  # Such a library does identify.
    missed, lit = None if exact else misfit(result), ~result.is_shade
    names, codes = np.unique(_materials(result)[lit], return_inverse=True)
    shares = result.spectrum_shares[lit]
    if not missed or len(names) < _FEWEST_MATERIALS or not shares.any():
        return None
    spectra = result.spectra[lit].astype(float)
    unit = _unit(spectra)
    # The independent shapes in the library that are stronger than the misfit
    shapes = max(1, int(np.sum(np.linalg.eigvalsh(unit.T @ unit / len(unit)) > missed**2)))
    if len(names) < _CROWDED * shapes:
        return None
    allowed, swaps = missed * np.linalg.norm(shares @ spectra), []
    totals = np.bincount(codes, shares)
    for code in _largest(totals, _LEADING):
        own = codes == code
        weights, gap = nnls(unit[~own].T, shares[own] @ spectra[own], maxiter=30 * len(unit))
        if gap < allowed:
            main = _largest(np.bincount(codes[~own], weights, len(names)), _NAMED)
            swaps.append(f"{' + '.join(names[main])} for “{names[code]}”")
    text = (
        f"A good fit is no identification: the library has {len(names):,} materials, and the number "
        f"of spectral shapes that these bands tell apart is about {shapes}. Mixtures of others could "
        f"stand in for the leading ones and fit about as well, mainly {printable('; '.join(swaps))}. Keep "
        "only the materials that can occur there, and confirm each by its absorption features."
    )
    return Note("unidentified", text, Level.DOUBT, "A good fit is no identification") if swaps else None


def _materials(result: Result) -> np.ndarray:
    """Each spectrum's class; or its name's first word, since a mineral's other samples are no rivals."""
    owners = _owners(result)
    if result.spectrum_classes is not None:
        return np.array(owners)
    words = [class_of(name) for name in owners]
    return np.array(words if len(set(words)) >= _FEWEST_MATERIALS else owners)


def _alike(result: Result) -> Note | None:
    pairs = [f"“{first}” and “{second}” ({angle:.1f}° apart)" for first, second, angle in _twins(result)]
    if not pairs:
        return None
    classes = result.spectrum_classes is not None
    return Note(
        "alike",
        f"Too alike to tell apart: {_listed(pairs)}. The sum of such a pair is more reliable than the split "
        f"between them, so {'merge them, or use reference plots' if classes else 'give them one class'}.",
        Level.DOUBT,
        f"Some {'classes' if classes else 'spectra'} are too alike to tell apart",
    )


def _twins(result: Result) -> list[tuple[str, str, float]]:
    """Pairs of classes, with an angle, where most of the first was found as spectra that the second has too.

    Only shapes count, since shade changes brightness. The twin need not have been found: it could as well be.
    """
    unit = _unit(result.spectra.astype(float) * ~result.is_shade[:, None])
    names, codes = np.unique(_owners(result), return_inverse=True)
    mean, peak = result.spectrum_shares * unit.any(axis=1), result.peaks
    leading = _largest(mean, _MOST_COMPARED)
    if not len(leading):
        return []
    cosines = np.where(codes[leading, None] == codes, -1, unit[leading] @ unit.T)
    rival, angle = codes[cosines.argmax(1)], np.degrees(np.arccos(np.minimum(cosines.max(1), 1)))
    pairs: dict[frozenset[int], tuple[str, str, float]] = {}
    for code in dict.fromkeys(codes[leading].tolist()):
        members = codes == code
        if mean[members].sum() < _NOTABLE_COVER * mean.sum() and peak[members].max() < _NOTABLE_PEAK:
            continue
        close = members[leading] & (angle < _ALIKE_DEGREES)
        amounts = np.bincount(rival[close], mean[leading][close], len(names))
        if amounts.max() >= mean[members].sum() / 2:
            other = int(amounts.argmax())
            least = float(angle[close & (rival == other)].min())
            pairs.setdefault(frozenset((code, other)), (str(names[code]), str(names[other]), least))
    return list(pairs.values())


def _confused(result: Result) -> Note | None:
    if (table := result.confusion) is None:
        return None
    true, taken = (table[dim].values for dim in table.dims)
    shares = np.nan_to_num(table.values) * (true[:, None] != taken)
    worst = sorted(np.argwhere(shares >= _CONFUSED_SHARE), key=lambda pair: -shares[*pair])
    pairs = [f"{shares[i, j]:.0%} of “{true[i]}” for “{taken[j]}”" for i, j in worst]
    if not pairs:
        return None
    text = (
        f"These bands do not separate some classes: tried on its own spectra, the library takes "
        f"{_listed(pairs)}. The sum of such a pair is more reliable than the split between them, so merge "
        "them, or correct the split with reference plots (reference=, --reference)."
    )
    # An exact library need not stand in for other spectra, and plots have settled a corrected result.
    matters = result.attributes.roughness > 0 and not result.attributes.correction
    return Note("confused", text, Level.DOUBT if matters else Level.INFO, "Some classes cannot be separated")


def _owners(result: Result) -> list[str]:
    """Each spectrum's class, or its own name where there are none."""
    classes = result.spectrum_classes
    return [str(name) for name in (result.dataset["endmember"].values if classes is None else classes)]


def _unit(spectra: np.ndarray) -> np.ndarray:
    return spectra / np.maximum(np.linalg.norm(spectra, axis=1), 1e-300)[:, None]


def _largest(amounts: np.ndarray, most: int) -> np.ndarray:
    """The positions of those that are not zero, the largest first."""
    return np.argsort(-amounts, kind="stable")[: min(most, np.count_nonzero(amounts))]


def _listed(items: list[str]) -> str:
    more = f"; and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return printable("; ".join(items[:_LISTED])) + more
