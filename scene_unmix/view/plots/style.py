"""What all the plots share: the figure, colours and labels, and maps reduced to what a picture can show."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from affine import Affine

from scene_unmix.core.extras import require
from scene_unmix.core.text import printable
from scene_unmix.core.windows import Window, windows
from scene_unmix.geo.grid import Grid
from scene_unmix.result.colours import GREY
from scene_unmix.result.schema import NO_DATA
from scene_unmix.result.source import AnyResult, view_of
from scene_unmix.result.tally import has_data, is_clear
from scene_unmix.result.view import Result
from scene_unmix.view.checks import cloudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAP = "map"  # marks the images that lie on the scene's grid
NOTHING_FOUND = "No material was found."
MOST_KEYS = 12
HAZY_COLOUR = "#a9aeb6"
WINDOW = 2048
_LONGEST_SIDE_RATIO = 6


@dataclass(frozen=True)
class Thumbnail:
    values: np.ndarray  # NaN where a whole block has no data
    steps: tuple[int, int]  # scene pixels per value, down and across


def one_date(source: AnyResult) -> Result:
    """The result, or the clearest date of a series."""
    result = view_of(source)
    return result.at(int(clarity(result).argmax()))


def clarity(series: Result) -> np.ndarray:
    """An order of the dates: the cloudy ones after the others, and then by their clear share."""
    clear = series.figure("clear_share")
    return clear + (clear > 0) * ~cloudy(series)


def date_of(result: Result) -> str:
    """The label of a date that was taken from a series, or else nothing."""
    time = result.dataset.coords.get("time")
    is_date = time is not None and time.ndim == 0 and time.dtype.kind in "Miuf"
    return result.labels[0] if is_date else ""


def stack_windows(shape: Sequence[int], steps: tuple[int, int] = (1, 1), planes: int = 1) -> Iterator[Window]:
    """Windows in which to read a stack of maps. They start on multiples of `steps`."""
    side = WINDOW // 2 ** min(int(np.log2(planes) / 2), 2)  # Halves stay in step with the usual tiles.
    return windows(shape, [max(1, side // step) * step for step in steps])


def thinning(shape: tuple[int, ...], side: int) -> tuple[int, int]:
    """The steps that leave at most `side` values along each axis."""
    return -(-shape[0] // side), -(-shape[1] // side)


def thumbnail(image: xr.Variable, side: int) -> Thumbnail:
    """The means of the blocks of a (y, x) map, or of each in a stack of them."""
    lead, shape = image.shape[:-2], image.shape[-2:]
    down, across = steps = thinning(shape, side)
    small = np.empty((*lead, -(-shape[0] // down), -(-shape[1] // across)), np.float32)
    for rows, columns in stack_windows(shape, steps, *lead):
        values = image[..., rows, columns].values
        known = np.isfinite(values)
        total, count = (_block_sums(part, steps) for part in (np.where(known, values, 0), known))
        top, left = rows.start // down, columns.start // across
        means = total / np.where(count, count, np.nan)
        small[..., top : top + means.shape[-2], left : left + means.shape[-1]] = means
    return Thumbnail(small, steps)


def flagged_share(result: Result, side: int) -> Thumbnail:
    """The share of each block's pixels with data that are not clear."""
    flags = result.flags[0]
    return thumbnail((~is_clear(flags)).where(has_data(flags)), side)


def flag_shares(result: Result, side: int) -> tuple[list[str], Thumbnail]:
    """The reasons for doubt, and for each the share of a block's pixels with data that have it."""
    masks = {name: bit for name, bit in result.flag_masks.items() if bit != NO_DATA}
    flags = result.flags[0].chunk()
    raised = xr.Variable("flag", np.array(list(masks.values()), np.uint8)) & flags != 0
    return list(masks), thumbnail(raised.astype(np.float32).where(has_data(flags)), side)


def ceiling(values: np.ndarray, percentile: float = 99.9) -> float:
    """The top of a colour scale, which neither zeros nor a few wild pixels set."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.percentile(sizes, percentile)) if sizes.size else 1.0


def _block_sums(values: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    for axis, step in zip((-2, -1), steps, strict=True):
        values = np.add.reduceat(values, range(0, values.shape[axis], step), axis, np.float32)
    return values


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


def tidy(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e9ed")
    axes.set_axisbelow(True)


def say(figure: Any, message: str, size: tuple[float, float] = (6, 1)) -> Any:
    """A figure with words in place of a picture."""
    figure = canvas(figure, *size)
    figure.text(0.5, 0.5, message, ha="center", va="center", color="#555555")
    return figure


def map_height(result: Result, width: float) -> float:
    rows, columns = result.grid.shape
    return width * float(np.clip(rows / columns, 0.3, 1.5))


def map_canvas(figure: Any, result: Result, title: str, key_rows: int = 0) -> tuple[Any, Axes, Axes]:
    """A figure, the axes of one map, and blank ones beneath for its key. Such maps line up side by side."""
    heights = map_height(result, 4.8), 0.2 * max(key_rows, 2)
    figure = canvas(figure, 5.4, sum(heights) + 0.9)
    axes, key = figure.subplots(2, height_ratios=heights)
    axes.set_anchor("N")
    axes.set_title(title, fontsize="medium")
    key.set_axis_off()
    return figure, axes, key


def draw_map(
    axes: Axes, result: Result, picture: Thumbnail, corner: tuple[int, int] = (0, 0), **options: Any
) -> Any:
    """Draw a picture whose first pixel is `corner` (row, column). Where there is no data, hatching shows."""
    from matplotlib.transforms import Affine2D

    grid = result.grid
    (top, left), end = corner, np.add(corner, np.multiply(picture.values.shape[:2], picture.steps))
    place = Affine2D(np.reshape(list(grid.transform or Affine.translation(-0.5, -0.5)), (3, 3)))
    extent = left, end[1], end[0], top
    image = axes.imshow(picture.values, extent=extent, origin="upper", gid=MAP, **options)
    image.set_transform(place + axes.transData)
    bottom, right = np.minimum(end, grid.shape)
    _frame(axes, grid, place.transform([(left, top), (right, top), (left, bottom), (right, bottom)]))
    if date := date_of(result):
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 2}
        axes.annotate(date, (0, 1), (4, -4), "axes fraction", "offset points", va="top", size=8, bbox=backing)
    return image


def _frame(axes: Axes, grid: Grid, corners: np.ndarray) -> None:
    # Otherwise y counts the rows down the page.
    north_up = grid.transform is not None and bool(grid.crs or grid.transform.e < 0)
    (west, south), (east, north) = corners.min(0), corners.max(0)
    thin = not 1 / _LONGEST_SIDE_RATIO <= (east - west) / (north - south) <= _LONGEST_SIDE_RATIO
    axes.set(xlim=(west, east), ylim=(south, north) if north_up else (north, south))
    x, y = map(plain, grid.axis_labels)
    axes.set(xlabel=x, ylabel=y, aspect="auto" if thin else "equal")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.tick_params(labelsize="small")
    _space_ticks(axes, north_up)
    axes.patch.set(hatch="////", edgecolor="#d5d9de")
    axes.spines[:].set_color(GREY)


def _space_ticks(axes: Axes, north_up: bool) -> None:
    """Map coordinates are long, so they run along their axis, and only as many as have room."""
    from matplotlib.ticker import MaxNLocator

    class Spaced(MaxNLocator):
        def __call__(self) -> Any:
            length = axes.bbox.width if self.axis is axes.xaxis else axes.bbox.height
            room = length / axes.figure.dpi / (0.85 if north_up else 0.5)  # inches a label
            self.set_params(nbins=int(np.clip(room, 1, 6)), min_n_ticks=2 if room >= 2 else 1)
            return super().__call__()

    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(Spaced(steps=[1, 2, 2.5, 5, 10], integer=not north_up, min_n_ticks=1))
    if north_up:
        axes.tick_params("y", labelrotation=90)
        for label in axes.get_yticklabels():
            label.set_verticalalignment("center")


def band_axis(data: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, str]:
    """Where to draw each band of a result, a scene or a library, and the axis's label."""
    if "wavelength" in data.coords and data["wavelength"].notnull().all():
        return data["wavelength"].values.astype(float), "Wavelength (nm)"
    return data["band"].values.astype(float), "Band"
