"""The report's numbers, as text."""

import numpy as np
import pandas as pd

from scene_unmix.result.colours import FLAGGED_COLOUR, GREY, Colours
from scene_unmix.result.cover import FLAGGED, Cover
from scene_unmix.result.view import Result
from scene_unmix.view.checks import misfit, reasons_text
from scene_unmix.view.materials import featured, found, leading
from scene_unmix.view.observed import stripe_field
from scene_unmix.view.plots.style import band_axis
from scene_unmix.view.report.pictures import Examples
from scene_unmix.view.summary import area_cells, date_cells

_MOST_ROWS, _MOST_SPECTRA, _MOST_CONFUSED, _MOST_DATED = 40, 15, 12, 8
_SETTINGS = {
    "scene_source": "Scene",
    "library_source": "Library",
    "library_scale": "Library scale",
    "model": "Model",
    "mixing": "Mixing",
    "regularizer": "Regularizer",
    "stripes": "Stripes",
    "roughness": "Library mismatch, from 0 to 1",
    "nearness": "Preference for spectra like the pixel, nearness",
    "ridge": "Averaging over similar spectra, ridge",
    "sharpness": "Exponent on the fractions, sharpness",
    "outlier_threshold": "Outlier threshold, in noise levels",
    "lambda1": "Smoothing of the maps, lambda1",
    "lambda2": "Smoothing of the image, lambda2",
    "lambda3": "Stripe penalty, lambda3",
    "sum_weight": "Weight of the sum-to-one penalty",
    "epsilon": "Noise radius, epsilon",
    "eta": "Outlier radius, eta",
    "tol": "Tolerance",
    "max_rounds": "Limit on the rounds of iteration",
    "tile": "Tile",
    "device": "Device",
    "objective": "Objective",
    "seconds": "Seconds taken",
    "scene_unmix_version": "scene-unmix version",
}
_OF_ROUNDS = {"regularizer", "outlier_threshold", "lambda1", "lambda2", "lambda3", "sum_weight"}
_OF_ROUNDS |= {"tol", "max_rounds", "objective"}


def area_rows(cover: Cover, palette: Colours) -> list[tuple[str, str, float, str, str, str]]:
    """Name, colour, the length of a bar from 0 to 1, and the `area_cells`."""
    chosen = cover.ranked[:_MOST_ROWS]
    areas = cover.areas(chosen)
    colours = [palette[cover.names[position]] for position in chosen]
    colours += [FLAGGED_COLOUR if area.name == FLAGGED else GREY for area in areas[len(chosen) :]]
    longest = max(area.extent for area in areas)
    return [
        (area.name, colour, area.extent / longest, *area_cells(cover, area))
        for area, colour in zip(areas, colours, strict=True)
    ]


def date_rows(series: Result, whole: Cover, covers: list[Cover]) -> list[list[str]]:
    """Titles, and then each date's clear and flagged share and its cover by the largest classes."""
    shown = whole.ranked[:_MOST_DATED]
    rows = [["Date", "Clear", FLAGGED, *(whole.names[i] for i in shown)]]
    for (label, clear, *shares), cover in zip(date_cells(series, covers, shown), covers, strict=True):
        rows.append([label, clear, f"{cover.flagged / cover.pixels:.0%}", *shares])
    return rows


def assessment_rows(scores: pd.DataFrame) -> list[list[str]]:
    """Titles, and then each class's scores."""
    rows = [["Class", "Plots", "MAE", "RMSE", "Bias", "R²", "MAE: 95% interval", "Bias: 95% interval"]]
    for name, row in scores.iterrows():
        mae, rmse, bias = 100 * row[["mae", "rmse", "bias"]]
        texts = [f"{mae:.1f}", f"{rmse:.1f}", f"{bias:+.1f}", f"{row['r2']:.2f}"]
        texts.append("{:.1f} to {:.1f}".format(*100 * row[["mae_low", "mae_high"]]))
        texts.append("{:+.1f} to {:+.1f}".format(*100 * row[["bias_low", "bias_high"]]))
        rows.append([str(name), f"{row['plots']:,.0f}", *("" if "nan" in text else text for text in texts)])
    return rows


def confusion_rows(result: Result, cover: Cover) -> list[tuple[str, list[float] | None]]:
    """For the largest classes, how much of each is taken for each; None where that is not known."""
    if result.confusion is None:
        return []
    chosen = cover.ranked[:_MOST_CONFUSED]
    table = result.confusion.values[np.ix_(chosen, chosen)]
    if len(chosen) < 2 or np.isnan(table).all():
        return []
    return [
        (cover.names[position], None if np.isnan(row).any() else row.tolist())
        for position, row in zip(chosen, table, strict=True)
    ]


def spectrum_rows(result: Result) -> list[tuple[str, str, str, str]]:
    """Name, class, share of the scene and peak abundance."""
    classes = result.spectrum_classes
    return [
        (m.name, "" if classes is None else str(classes[m.index]), f"{m.share:.1%}", f"{m.peak:.2f}")
        for m in featured(found(result), _MOST_SPECTRA)
    ]


def headlines(result: Result, cover: Cover) -> list[tuple[str, str, str]]:
    """Label, figure and remark."""
    (rows, columns), (where, label) = result.grid.shape, band_axis(result.dataset)
    grid = f"{rows:,} \N{MULTIPLICATION SIGN} {columns:,}"
    span = "no wavelengths" if label == "Band" else f"{where.min():.0f} to {where.max():.0f} nm"
    kind = "Classes" if cover.dim == "class" else "Materials"
    flagged = "Flagged", f"{cover.flagged / max(cover.with_data, 1):.1%}", reasons_text(cover) or "no pixel"
    tiles = [
        ("Pixels", grid, f"{100 * cover.with_data / cover.pixels:.3g}% have data"),
        (f"{kind} found", f"{leading(result, 0)[1]:,}", f"of {len(cover.names):,} in the library"),
        *([flagged] if result.has_flags else []),
        ("Bands used", f"{len(where):,}", span),
    ]
    if result.is_series:
        return [("Dates", f"{result.dates:,}", f"{result.labels[0]} to\n{result.labels[-1]}"), *tiles]
    if rounds := result.rounds:
        answer = "Yes" if result.converged else "No"
        tiles.append(("Converged", answer, f"{rounds} round{'s' * (rounds > 1)}"))
    return tiles


def fit_rows(result: Result, examples: Examples | None) -> list[tuple[str, str]]:
    rows = [("Median residual", f"{_number(examples.residual)} RMS over the bands")] if examples else []
    if (share := misfit(result)) is not None:
        rows.append(("Misfit beyond the noise", f"{share:.1%} of the signal; a few percent is usual"))
    return rows


def noise_rows(result: Result) -> list[tuple[str, str]]:
    rows = []
    sigma, made = result.noise, result.attributes
    if sigma.any():
        with_misfit = made.format_version < 3
        label = "Noise and misfit together" if with_misfit else "Sensor noise"
        level = float(np.sqrt(np.mean(sigma**2)))
        span = f", from {_number(sigma.min())} to {_number(sigma.max())} by band" * bool(np.ptp(sigma))
        rows.append((label, f"{_number(level)} RMS{span}"))
        if with_misfit and made.sensor_noise is not None:
            rows.append(("Sensor noise alone", f"{_number(min(made.sensor_noise, level))} RMS"))
    else:
        rows.append(("Sensor noise", "cannot be told from these data"))
    share = result.figures[0].get("outlier_share")
    if share is None:
        outliers = result.map("outlier_fraction")
        share = float(outliers.sum(dtype=float)) / max(int(outliers.count()), 1)
    rows.append(("Outliers", f"{share:.1%} of the values" if share > 0 else "none"))
    if result.stripe is None:
        return rows
    stripe, along = stripe_field(result), "down columns" if "x" in result.stripe.dims else "along rows"
    size = f"{_number(np.sqrt(np.mean(stripe**2)))} RMS and up to {_number(np.abs(stripe).max())}, {along}"
    return [*rows, ("Stripes", size if stripe.any() else "none removed")]


def setting_rows(result: Result) -> list[tuple[str, str]]:
    attrs = result.dataset.attrs
    unused = _OF_ROUNDS if result.figures[0].get("rounds") == 0 else ()
    values = ((label, attrs.get(name)) for name, label in _SETTINGS.items() if name not in unused)
    return [(label, _number(value)) for label, value in values if value is not None]


def _number(value: object) -> str:
    if isinstance(value, list | tuple):
        return " \N{MULTIPLICATION SIGN} ".join(map(_number, value))
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e12 else f"{value:.3g}"
