"""What `run` prints at the end: the cover first, and then how far to trust it."""

import xarray as xr

from scene_unmix.core.dates import date_labels
from scene_unmix.core.text import printable
from scene_unmix.result.cover import Cover
from scene_unmix.result.old_cover import cover_of, date_covers
from scene_unmix.result.old_series import as_one, is_series
from scene_unmix.result.view import Result
from scene_unmix.view.checks import Finding, hazy, misfit, reasons_text

_LISTED, _DATED_CLASSES, _DATES = 10, 5, 24
_LONGEST_NAME, _INDENT = 48, 12


def rows(result: xr.Dataset, findings: list[Finding]) -> list[tuple[str, str]]:
    """Label and text."""
    cover = cover_of(result)
    said = [("Cover", _dates(result, cover) if is_series(result) else _table(cover, Result(result).is_table))]
    if cover.flagged:
        unit = "rows" if Result(result).is_table else "pixels"
        said.append(("Flagged", f"{cover.flagged:,} of {cover.with_data:,} {unit}: {reasons_text(cover)}"))
    said.append(("Fit", _fit(as_one(result) if is_series(result) else result)))
    said += [("Note", item.text) for item in findings if not item.warning and item.check != "flagged"]
    # In full they are further up, where a long log may have hidden them.
    titles = dict.fromkeys(finding.title for finding in findings if finding.warning)
    return [*said, ("Warnings", "; ".join(titles) + " (see above)" if titles else "none")]


def laid_out(rows: list[tuple[str, str]]) -> str:
    return "\n".join(
        f"{label + ':':{_INDENT}}" + text.replace("\n", "\n" + " " * _INDENT) for label, text in rows
    )


def _table(cover: Cover, of_rows: bool) -> str:
    """The rows of a table of spectra have no area."""
    kind = "class" if cover.dim == "class" else "material"
    cells = [[f"{kind} ({len(cover.ranked):,} found of {len(cover.names):,})", "cover", "of scene", "area"]]
    for area in cover.areas(cover.ranked[:_LISTED]):
        name = printable(area.name)[:_LONGEST_NAME]
        share = "" if area.cover is None else f"{area.cover:.1%}"
        cells.append([name, share, f"{area.extent / cover.extent:.1%}", cover.area_text(area.extent)])
    if of_rows:
        return _aligned([row[:2] for row in cells if row[1]]) + f"\n(the mean of {cover.clear:,} rows)"
    return _aligned([*cells, ["Scene", "", "100.0%", cover.area_text(cover.extent)]])


def _dates(series: xr.Dataset, whole: Cover) -> str:
    """The latest dates by the largest classes."""
    shown, labels, covers = (
        whole.ranked[:_DATED_CLASSES],
        date_labels(series["time"].values),
        date_covers(series),
    )
    empty = sum(not cover.with_data for cover in covers)
    title = f"date ({len(covers):,}{f', {empty:,} empty' * bool(empty)})"
    cells = [[title, "clear", *(printable(whole.names[i])[: _LONGEST_NAME // 3] for i in shown)]]
    for label, cover, whiter in list(zip(labels, covers, hazy(series), strict=True))[-_DATES:]:
        shares = (f"{cover.shares[i]:.1%}" if cover.clear else "" for i in shown)
        cells.append([label, "hazy, " * bool(whiter) + f"{cover.clear / cover.pixels:.0%}", *shares])
    cut = len(covers) > _DATES or len(whole.ranked) > len(shown)
    return _aligned(cells) + "\n`scene-unmix areas` lists every date and class." * cut


def _aligned(cells: list[list[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, rest, others)]) for name, *rest in cells)


def _fit(result: xr.Dataset) -> str:
    attrs, share = result.attrs, misfit(result)
    first, second = [f"residual RMSE {attrs['rmse']:.3g}"], []
    if attrs["sensor_noise"] > 0:
        # The fit takes up some of the noise, so the residual may be the smaller.
        within = attrs["sensor_noise"] < attrs["rmse"]
        first[0] += (
            f", sensor noise {attrs['sensor_noise']:.3g}" if within else ", no more than the sensor noise"
        )
    if rounds := attrs["rounds"]:
        ending = "converged in" if attrs["converged"] else "not converged after"
        first.append(f"{ending} {rounds} round{'s' * (rounds != 1)}")
    if share is not None:
        second.append(f"the library misses {share:.1%} of the signal")
    if attrs.get("outlier_share", 0) >= 0.0005:
        second.append(f"{attrs['outlier_share']:.1%} of the values are outliers")
    return f"{'; '.join(first)}\n{'; '.join(second)}".rstrip()
