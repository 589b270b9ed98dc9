"""What all the plots share: the figure, colours and labels, and maps reduced to what a picture can show."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels
from scene_unmix.core.extras import require
from scene_unmix.core.text import printable
from scene_unmix.core.windows import spans
from scene_unmix.geo.old_grid import Ground, ground_of
from scene_unmix.result.colours import GREY
from scene_unmix.result.old_cover import NO_DATA, flag_masks, flags_of
from scene_unmix.result.old_series import at_date, is_series
from scene_unmix.result.source import open_result
from scene_unmix.view.checks import clarity

WINDOW = 2048


@dataclass(frozen=True)
class Thumbnail:
    values: np.ndarray  # NaN where a whole block has no data
    steps: tuple[int, int]  # scene pixels per value, down and across


def windows(
    shape: tuple[int, ...], steps: tuple[int, int] = (1, 1), planes: int = 1
) -> Iterator[tuple[slice, slice]]:
    """Windows that cover a (y, x) grid and start on multiples of `steps`."""
    side = WINDOW // 2 ** min(int(np.log2(planes) / 2), 2)  # Halves stay in step with the usual tiles.
    down, across = (spans(size, max(1, side // step) * step) for size, step in zip(shape, steps, strict=True))
    return product(down, across)


def thinning(shape: tuple[int, ...], side: int) -> tuple[int, int]:
    """The steps that leave at most `side` values along each axis."""
    return -(-shape[0] // side), -(-shape[1] // side)


def thumbnail(image: xr.DataArray, side: int) -> Thumbnail:
    """The means of the blocks of a (y, x) map, or of each in a stack of them."""
    image = image.transpose(..., "y", "x")
    lead, shape = image.shape[:-2], image.shape[-2:]
    down, across = steps = thinning(shape, side)
    small = np.empty((*lead, -(-shape[0] // down), -(-shape[1] // across)), np.float32)
    for rows, columns in windows(shape, steps, *lead):
        values = image[..., rows, columns].values
        known = np.isfinite(values)
        total, count = (_block_sums(part, steps) for part in (np.where(known, values, 0), known))
        top, left = rows.start // down, columns.start // across
        means = total / np.where(count, count, np.nan)
        small[..., top : top + means.shape[-2], left : left + means.shape[-1]] = means
    return Thumbnail(small, steps)


def flag_shares(result: xr.Dataset, side: int) -> tuple[list[str], Thumbnail]:
    """The reasons for doubt, and for each the share of a block's pixels with data that have it."""
    masks, flags = flag_masks(result), flags_of(result).chunk()
    empty = masks.pop(NO_DATA, 0)
    raised = flags & xr.Variable("flag", np.array(list(masks.values()), np.uint8)) != 0
    return list(masks), thumbnail(xr.DataArray(raised.astype(np.float32).where(flags & empty == 0)), side)


def _block_sums(values: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    for axis, step in zip((-2, -1), steps, strict=True):
        values = np.add.reduceat(values, range(0, values.shape[axis], step), axis, np.float32)
    return values


if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result: TypeAlias = xr.Dataset | str | os.PathLike[str]

MAP = "map"  # marks the images that lie on the scene's grid
LONGEST_SIDE_RATIO = 6


def one_date(result: Result) -> xr.Dataset:
    """The result, or the clearest date of a series."""
    result = open_result(result)
    return at_date(result, int(clarity(result).argmax())) if is_series(result) else result


def date_of(result: xr.Dataset) -> str:
    time = result.coords.get("time")
    return (
        date_labels(time.values)[0]
        if time is not None and time.ndim == 0 and time.dtype.kind in "Miuf"
        else ""
    )


def canvas(figure: Any, width: float, height: float) -> Any:
    """The figure to draw in: the given one, a new one of pyplot's, or one that a callable makes."""
    if figure is None:
        figure = require("matplotlib.pyplot", "plot", "Plotting").figure
    return figure(figsize=(width, height), layout="constrained") if callable(figure) else figure


def offscreen(purpose: str) -> Callable[..., Any]:
    """A maker of figures that need no display and that pyplot does not keep."""
    return require("matplotlib.figure", "plot", purpose).Figure


def plain(name: object, length: int = 32) -> str:
    """A user's text as a label that is one short line and is never read as mathematics."""
    text = printable(str(name))
    if len(text) > length:
        text = f"{text[: length - 9]}…{text[-8:]}"
    # A legend hides the labels that start with an underscore.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def tidy(axes: "Axes", x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e9ed")
    axes.set_axisbelow(True)


def say(figure: Any, message: str) -> Any:
    figure.text(0.5, 0.5, message, ha="center", va="center", color="#555555")
    return figure


def map_height(result: xr.Dataset, width: float) -> float:
    return width * float(np.clip(result.sizes["y"] / result.sizes["x"], 0.3, 1.5))


def map_canvas(figure: Any, result: xr.Dataset, key_rows: int = 0) -> tuple[Any, "Axes", "Axes"]:
    """A figure, the axes of one map, and blank ones beneath for its key. Such maps line up side by side."""
    heights = map_height(result, 4.8), 0.2 * max(key_rows, 2)
    figure = canvas(figure, 5.4, sum(heights) + 0.9)
    axes, key = figure.subplots(2, height_ratios=heights)
    axes.set_anchor("N")
    key.set_axis_off()
    return figure, axes, key


def draw_map(
    axes: "Axes", result: xr.Dataset, picture: Thumbnail, corner: tuple[int, int] = (0, 0), **options: Any
) -> Any:
    """Draw a picture whose first pixel is `corner` (row, column). Where there is no data, hatching shows."""
    from matplotlib.transforms import Affine2D

    ground = ground_of(result)
    (top, left), end = corner, np.add(corner, np.multiply(picture.values.shape[:2], picture.steps))
    place = Affine2D(ground.matrix)
    image = axes.imshow(
        picture.values, extent=(left, end[1], end[0], top), origin="upper", gid=MAP, **options
    )
    image.set_transform(place + axes.transData)
    bottom, right = np.minimum(end, (result.sizes["y"], result.sizes["x"]))
    _frame(axes, ground, place.transform([(left, top), (right, top), (left, bottom), (right, bottom)]))
    if date := date_of(result):
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 2}
        axes.annotate(date, (0, 1), (4, -4), "axes fraction", "offset points", va="top", size=8, bbox=backing)
    return image


def _frame(axes: "Axes", ground: Ground, corners: np.ndarray) -> None:
    (west, south), (east, north) = corners.min(0), corners.max(0)
    thin = not 1 / LONGEST_SIDE_RATIO <= (east - west) / (north - south) <= LONGEST_SIDE_RATIO
    axes.set(xlim=(west, east), ylim=(south, north) if ground.north_up else (north, south))
    axes.set(
        xlabel=plain(ground.labels[0]), ylabel=plain(ground.labels[1]), aspect="auto" if thin else "equal"
    )
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.tick_params(labelsize="small")
    _space_ticks(axes, ground)
    axes.patch.set(hatch="////", edgecolor="#d5d9de")
    axes.spines[:].set_color(GREY)


def _space_ticks(axes: "Axes", ground: Ground) -> None:
    """Map coordinates are long, so they run along their axis, and only as many as have room."""
    from matplotlib.ticker import MaxNLocator

    class Spaced(MaxNLocator):
        def __call__(self) -> Any:
            length = axes.bbox.width if self.axis is axes.xaxis else axes.bbox.height
            room = length / axes.figure.dpi / (0.85 if ground.north_up else 0.5)  # inches a label
            self.set_params(nbins=int(np.clip(room, 1, 6)), min_n_ticks=2 if room >= 2 else 1)
            return super().__call__()

    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(Spaced(steps=[1, 2, 2.5, 5, 10], integer=not ground.north_up, min_n_ticks=1))
    if ground.north_up:
        axes.tick_params("y", labelrotation=90)
        for label in axes.get_yticklabels():
            label.set_verticalalignment("center")


def band_axis(result: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, str]:
    if "wavelength" in result.coords and result["wavelength"].notnull().all():
        return result["wavelength"].values.astype(float), "Wavelength (nm)"
    return result["band"].values.astype(float), "Band"


def draw_spectrum(axes: "Axes", result: xr.Dataset, values: np.ndarray, **options: Any) -> None:
    """A line over the bands, broken where bands were left out, detectors overlap or wavelengths jump."""
    where, _ = band_axis(result)
    steps = np.diff(where)
    usual = np.median(steps) if len(steps) else 1
    jumps = (steps * usual < 0) | (np.abs(steps) > 5 * abs(usual)) & (len(steps) > 20)
    breaks = np.flatnonzero((np.diff(result["band"].values) > 1) | jumps) + 1
    options.setdefault("marker", "." if len(breaks) * 3 > len(where) or len(where) < 20 else "")
    axes.plot(*(np.insert(v.astype(float), breaks, np.nan) for v in (where, values)), **options)
