"""A random sample of pixels to visit, as a table that comes back as a reference."""

from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.core.arguments import check_count
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import DEGREES
from scene_unmix.result.source import view_of
from scene_unmix.result.tally import is_clear
from scene_unmix.result.view import Result
from scene_unmix.writers.tables import check_output, write_table

_FEWEST = 2  # plots that show a stratum's spread


def sample(
    result: Any,
    plots: int = 60,
    *,
    stratified: bool = False,
    seed: int = 0,
    output: Any = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Draw places to visit at random from a result's unflagged pixels.

    Args:
        result: A result, or anything that `open_result` opens. Of a series, the clearest date is used.
        plots: How many places to draw.
        stratified: Draw from the pixels of each dominant class apart, so that rare classes get more plots.
        seed: The same seed gives the same places.
        output: A `.gpkg` or `.csv` file to write.
        overwrite: Replace that file if it exists.

    Returns:
        A row for each place, with its `row` and `col`, its coordinates, its `stratum` if stratified, the
        `weight` (the ground that it stands for), and a blank column for each class.
    """
    check_count("plots", plots)
    check_count("seed", seed, 0)
    path = None if output is None else check_output(output, (".gpkg", ".csv"), overwrite)
    view = view_of(result)
    grid, names = view.grid, view.counted_names
    date = int(np.argmax([tally.clear for tally in view.tallies])) if view.is_series else 0
    drawn, sizes = _first_in_random_order(view, date, plots, stratified, seed)
    shares = _allocation(sizes, plots)
    drawn = drawn[drawn.groupby("stratum").cumcount() < shares[drawn["stratum"]]]

    rows, cols = np.divmod(drawn["pixel"].to_numpy(), grid.shape[1])
    places, strata, ground = np.column_stack([cols, rows]) + 0.5, drawn["stratum"].to_numpy(), grid.areas
    table = pd.DataFrame({"plot": np.arange(plots) + 1, "row": rows, "col": cols})
    if grid.transform is not None:
        table[["x", "y"]] = grid.coordinates(places)
    if grid.map_crs:
        table[["longitude", "latitude"]] = grid.coordinates(places, DEGREES)
    if view.is_series:
        table["date"] = None
    if stratified:
        table["stratum"] = np.array(names)[strata]
    area = [ground.window(at[1:], at[:1]).item() for at in places.astype(int)] if ground else 1
    table["weight"] = sizes[strata] / shares[strata] * area
    blanks = [f"{name} cover" if name.lower() in table else name for name in names]
    table = table.reindex(columns=[*table, *blanks])
    if path:
        write_table(table, path, overwrite, grid.coordinates(places), grid.map_crs)
    return table


def _first_in_random_order(
    result: Result, date: int, most: int, stratified: bool, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The first pixels of each stratum in an order that no chunking changes, and the strata's pixels."""
    start, sizes = np.random.default_rng(seed).integers(2**62), np.zeros(len(result.counted), int)
    drawn: list[pd.DataFrame] = []
    for window in result.windows():
        cover, flags = result.read(date, window)
        rows, cols = np.nonzero(is_clear(flags))
        pixel = (rows + window[0].start) * result.grid.shape[1] + cols + window[1].start
        stratum = cover[:, rows, cols].argmax(axis=0) if stratified else np.zeros(len(pixel), int)
        sizes += np.bincount(stratum, minlength=len(sizes))
        found = pd.DataFrame({"pixel": pixel, "stratum": stratum, "key": pd.util.hash_array(pixel + start)})
        drawn = [pd.concat([*drawn, found]).sort_values("key").groupby("stratum").head(most)]
    return drawn[0].reset_index(drop=True), sizes


def _allocation(sizes: np.ndarray, plots: int) -> np.ndarray:
    """By the square root of a stratum's size: between what is best for large and for rare classes."""
    shares = np.minimum(sizes, _FEWEST if np.count_nonzero(sizes) > 1 else 0)
    if plots > sizes.sum():
        raise InputError(f"The result has only {sizes.sum():,} unflagged pixels: ask for fewer plots")
    if plots < shares.sum():
        raise InputError(
            f"Its {np.count_nonzero(sizes)} strata need {shares.sum()} plots or more: ask for those"
        )
    for _ in range(plots - shares.sum()):
        shares[np.argmax((shares < sizes) * np.sqrt(sizes) / (shares + 0.5))] += 1
    return shares
