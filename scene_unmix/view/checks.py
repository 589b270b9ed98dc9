"""What a reader should know before trusting a result, in plain words.

The terminal, Python's warnings, the batch summary and the report all say what `checks` finds. It reads only
the result's small variables, so it costs the same for any size of scene.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels, some_dates
from scene_unmix.core.text import printable
from scene_unmix.errors import ConvergenceWarning, ResultWarning
from scene_unmix.result.cover import Cover
from scene_unmix.result.old_cover import spectrum_shares, stated_cover
from scene_unmix.result.old_series import as_one, is_series
from scene_unmix.view.separation import confused_classes, crowding, twins

MOSTLY = 0.5


def hazy(series: xr.Dataset) -> np.ndarray:
    """The dates that the run found whiter than the others."""
    return series["hazy"].values.astype(bool) if "hazy" in series else np.zeros(series.sizes["time"], bool)


def cloudy(series: xr.Dataset) -> np.ndarray:
    """The dates that are hazy or mostly flagged."""
    return hazy(series) | (series["flagged_pixels"] > MOSTLY * series["pixels"]).values


def clarity(series: xr.Dataset) -> np.ndarray:
    """An order of the dates: the cloudy ones after the others, and then by their clear share."""
    clear = series["clear_share"].values
    return clear + (clear > 0) * ~cloudy(series)


def comparable(series: xr.Dataset) -> np.ndarray:
    """The dates that are not cloudy, and show at least half as much ground as the best of those."""
    clear = series["clear_share"].values * ~cloudy(series)
    return (clear > 0) & (clear >= MOSTLY * clear.max())


_FEW_FLAGGED = 0.05  # of the pixels; more would raise `rmse` markedly


def misfit(result: xr.Dataset) -> float | None:
    """What the library leaves unexplained beyond the sensor's noise, as a share of the signal."""
    spectra = np.nan_to_num(result["spectra"].transpose("endmember", "band").values)
    # Cloud raises the first, and the second knows nothing of shade.
    mixtures = np.stack([np.nan_to_num(result["mean_abundance"].values), spectrum_shares(result)]) @ spectra
    signal = np.sqrt(np.mean(np.square(mixtures), axis=1)).min()
    noise, level = result.attrs.get("sensor_noise"), residual_level(result)
    if noise is None or level is None or not signal > 0:
        return None
    return float(np.sqrt(max(level**2 - noise**2, 0)) / signal)


def residual_level(result: xr.Dataset) -> float | None:
    """A usual pixel's residual. Outliers and cloud raise the plain `rmse`."""
    attrs = result.attrs
    if "typical_residual" in attrs:
        return attrs["typical_residual"]
    if noise_holds_misfit(result):
        return min(
            float(np.sqrt(np.mean(np.nan_to_num(result["noise_sigma"].values) ** 2))),
            attrs.get("rmse", np.inf),
        )
    clean = not attrs.get("outlier_share") and attrs.get("flagged_pixels", 0) < _FEW_FLAGGED * attrs.get(
        "pixels", 0
    )
    return attrs.get("rmse") if clean else None


def noise_holds_misfit(result: xr.Dataset) -> bool:
    """Whether `noise_sigma` is the sensor's noise and the library's misfit together, as it once was."""
    return result.attrs.get("format_version", 1) < 3 and "typical_residual" not in result.attrs


NOTABLE_FLAGGED = 0.05  # clear real scenes have up to a few percent of odd roofs and deep shadow
NOTABLE_UNFIT = 0.25  # water vapour takes up to a fifth of the bands
POOR_MISFIT = 0.12  # of the signal; real libraries leave 1 to 8%
_LISTED = 4
# Cloud fits badly too, so the more telling reasons come first.
CAUSES = {
    "too_bright": "cloud, snow, glint, or bright ground that the library lacks",
    "too_dark": "deep shadow, or water that the library lacks",
    "few_bands": "gaps in the data",
    "poor_fit": "a material that the library lacks, or thin cloud",
}


@dataclass(frozen=True)
class Finding:
    check: str  # a name for programs, which does not change with the wording
    title: str
    text: str  # complete without the title
    warning: bool = True  # otherwise it is usual with real data, and only worth knowing


def checks(result: xr.Dataset, cover: Cover | None = None) -> list[Finding]:
    """The warnings, the gravest first, and then the remarks. `cover` is by default what the result states."""
    cover = cover or stated_cover(result)
    dated, flagged = [], _flagged(cover) if cover else None
    if is_series(result):
        dated, others = _dates(result), result.isel(time=~cloudy(result))
        if cloudy(result).any():  # Their flags are accounted for.
            rest = stated_cover(others) if others.sizes["time"] else None
            flagged = _flagged(rest, " on the dates that are not cloudy") if rest else None
        result = as_one(result)
    if (cover.with_data if cover else result.attrs.get("pixels", 1)) == 0:
        text = "No pixel has data. Check the scene's no-data value and mask."
        return [Finding("no_data", "No data", text)]
    suspected = [Finding("input", "The input looks wrong", text) for text in sentences(result, "suspicions")]
    findings = [
        *suspected,
        _nothing(result),
        *dated,
        flagged,
        None if suspected else _misfit(result),
        _unfit_bands(result),
        _unidentified(result) or _alike(result),
        _convergence(result),
        _confused(result),
    ]
    return sorted(filter(None, findings), key=lambda finding: not finding.warning)


def warn_about(result: xr.Dataset, stacklevel: int = 1) -> None:
    """Give a finished run's warnings. Suspicions about its input were given before the work began."""
    for finding in checks(result):
        if finding.warning and finding.check != "input":
            kind = ConvergenceWarning if finding.check == "convergence" else ResultWarning
            warnings.warn(finding.text, kind, stacklevel=stacklevel + 1)


def sentences(result: xr.Dataset, name: str) -> list[str]:
    texts = result.attrs.get(name, [])
    return texts.splitlines() if isinstance(texts, str) else [str(text) for text in texts]


def reasons_text(cover: Cover) -> str:
    ranked = sorted(cover.reasons.items(), key=lambda item: -item[1])
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in ranked)


def _nothing(result: xr.Dataset) -> Finding | None:
    if np.any(result["peak_abundance"].values > 0):
        return None
    text = "Every abundance is zero. Check that the scene and the library are in the same units."
    return Finding("nothing_found", "No material was found", text)


def _dates(series: xr.Dataset) -> list[Finding]:
    labels, findings = np.array(date_labels(series["time"].values)), []
    if unclear := labels[cloudy(series)].tolist():
        text = (
            f"Cloud, haze or snow that no mask left out may lie over {some_dates(unclear)}: most pixels are "
            "flagged, or whiter than on the clear dates. An offset that is left in on only some dates looks "
            "the same. Distrust the cover of those dates."
        )
        findings.append(Finding("cloudy_dates", "Some dates are cloudy", text))
    if empty := labels[series["pixels"].values == 0].tolist():
        text = f"Dates without data: {len(empty):,} of {len(labels):,} ({some_dates(empty)})."
        findings.append(Finding("empty_dates", "Some dates are empty", text, warning=False))
    return findings


def _flagged(cover: Cover, when: str = "") -> Finding | None:
    if not cover.flagged:
        return None
    share = cover.flagged / cover.with_data
    cause = next(
        (text for name, text in CAUSES.items() if 2 * cover.reasons.get(name, 0) >= cover.flagged), None
    )
    amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    return Finding(
        "flagged",
        f"{'Most' if share > 0.5 else 'Some'} pixels are not to be trusted",
        f"Pixels flagged and left out of the cover{when}: {cover.flagged:,}, or {amount} of those with "
        f"data ({reasons_text(cover)}). {f'The usual cause is {cause}. ' if cause else ''}"
        "The map of flags shows where.",
        share >= NOTABLE_FLAGGED,
    )


def _misfit(result: xr.Dataset) -> Finding | None:
    share = misfit(result)
    if share is None or share < POOR_MISFIT:
        return None
    # Under heavy noise, a small error in the noise's own estimate would pass for misfit.
    usual = (
        np.nanmedian(result["noise_sigma"].values) if noise_holds_misfit(result) else residual_level(result)
    )
    if usual < 2 * result.attrs["sensor_noise"]:
        return None
    return Finding(
        "misfit",
        "The library explains the scene badly",
        f"The library misses the scene by {share:.0%} of its signal, where a fitting one misses by a few "
        "percent. A common material is probably missing from it: add spectra, best from the scene itself. "
        "Haze, or a scene that is not surface reflectance, has the same effect.",
    )


def _unfit_bands(result: xr.Dataset) -> Finding | None:
    unfit = result.attrs.get("unfit_bands", [])
    count = 0 if isinstance(unfit, str) else np.size(unfit)
    if count <= NOTABLE_UNFIT * (count + result.sizes["band"]):
        return None
    return Finding(
        "unfit_bands",
        "Many bands could not be fitted",
        f"{count} of {count + result.sizes['band']} bands were left out because no mixture fits them, which "
        "is more than water vapour explains. Check the wavelengths and the atmospheric correction.",
    )


def _unidentified(result: xr.Dataset) -> Finding | None:
    exact = result.attrs.get("roughness", 1) == 0  # Such a library does identify.
    share = None if exact else misfit(result)
    if not share or not (crowded := crowding(result, share)):
        return None
    swaps = [f"{' + '.join(others)} for “{name}”" for name, others in crowded.stand_ins.items()]
    return Finding(
        "unidentified",
        "A good fit is no identification",
        f"A good fit is no identification: the library has {crowded.materials:,} materials, and the number "
        f"of spectral shapes that these bands tell apart is about {crowded.shapes}. Mixtures of others could "
        f"stand in for the leading ones and fit about as well, mainly {printable('; '.join(swaps))}. Keep "
        "only the materials that can occur there, and confirm each by its absorption features.",
    )


def _alike(result: xr.Dataset) -> Finding | None:
    pairs = [f"“{first}” and “{second}” ({angle:.1f}° apart)" for first, second, angle in twins(result)]
    if not pairs:
        return None
    classes = "endmember_class" in result.variables
    return Finding(
        "alike",
        f"Some {'classes' if classes else 'spectra'} are too alike to tell apart",
        f"Too alike to tell apart: {_listed(pairs)}. The sum of such a pair is more reliable than the split "
        f"between them, so {'merge them, or use reference plots' if classes else 'give them one class'}.",
    )


def _confused(result: xr.Dataset) -> Finding | None:
    pairs = [f"{share:.0%} of “{true}” for “{taken}”" for true, taken, share in confused_classes(result)]
    if not pairs:
        return None
    text = (
        f"These bands do not separate some classes: tried on its own spectra, the library takes "
        f"{_listed(pairs)}. The sum of such a pair is more reliable than the split between them, so merge "
        "them, or correct the split with reference plots (reference=, --reference)."
    )
    # An exact library need not stand in for other spectra, and plots have settled a corrected result.
    matters = result.attrs.get("roughness", 1) > 0 and "correction" not in result.attrs
    return Finding("confused", "Some classes cannot be separated", text, matters)


def _convergence(result: xr.Dataset) -> Finding | None:
    attrs = result.attrs
    if attrs.get("converged", True):
        return None
    text = "The run did not converge" + (f" in {attrs['rounds']} rounds" if "rounds" in attrs else "")
    if "history_distance" in result and result["history_distance"].size and "tol" in attrs:
        distance = float(result["history_distance"].values[-1])
        text += f": it is an estimated {distance:.1e} from the solution and tol is {attrs['tol']:g}"
    return Finding("convergence", "Not converged", f"{text}; raise max_rounds (--max-rounds) or tol.")


def _listed(items: list[str]) -> str:
    more = f"; and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return printable("; ".join(items[:_LISTED])) + more
