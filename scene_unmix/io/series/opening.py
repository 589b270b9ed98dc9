"""Opens whatever may be unmixed: one scene, a table of spectra, or a series of dates."""

import contextlib
import inspect
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.io.files.paths import REQUESTS_AT_ONCE, Location, locate
from scene_unmix.io.scenes import opening as single
from scene_unmix.io.scenes.options import PATH, words
from scene_unmix.io.scenes.window import source_files
from scene_unmix.io.series import stacks
from scene_unmix.io.series.products import Dated, entries_of, products_of
from scene_unmix.io.series.results import date_labels, some_dates
from scene_unmix.io.series.series import Series
from scene_unmix.io.series.table import is_table, open_table

log = logging.getLogger(__name__)


def open_dates(source: Any, **options: Any) -> xr.DataArray | Series:
    """A series if `source` has several dates, and else a scene. `options` are those of `open_scene`."""
    if isinstance(source, Series):
        return source
    inspect.signature(single.open_scene).bind(source, **options)
    storage = options.get("storage_options")
    if isinstance(source, PATH):
        source = locate(source, storage)
    if is_table(source):
        return open_table(source, **options)
    if isinstance(source, list | tuple) and source and all(isinstance(item, PATH) for item in source):
        source = [locate(item, storage) for item in source]
    named = isinstance(source, Location) or (
        isinstance(source, list) and source and isinstance(source[0], Location)
    )
    products = products_of(entries_of(source)) if named and options.get("files") is None else []
    as_scene = partial(single.open_scene, source, **options)
    if len({product.time for product in products} - {None}) > 1:
        try:
            return _of_products(source, products, options)
        except InputError:
            with contextlib.suppress(
                InputError
            ):  # Such as the files of one scene's bands, 2000 nm among them
                return as_scene()
            raise
    try:
        return as_scene()
    except MissingFileError:
        if not products:
            raise
        return _of_products(source, products, options)
    except InputError:
        if series := _of_stack(source, options):
            return series
        if products:
            with contextlib.suppress(InputError):  # Their dates may be in their metadata.
                return _of_products(source, products, options)
        raise


@wraps(single.open_scene)
def open_scene(source: Any, **options: Any) -> xr.DataArray:
    opened = open_dates(source, **options)
    return opened.as_array() if isinstance(opened, Series) else opened


open_scene.__doc__ = (single.open_scene.__doc__ or "").replace(
    "\n\n",
    "\n\n    A stack of dates, or a folder, pattern or list of dated products, opens as (time, y, x, band).\n"
    "    A table of spectra opens as one column of pixels, with the coordinate `id`.\n\n",
    1,
)


def as_series(scene: xr.DataArray) -> Series:
    """A single scene as a series, to be added to one."""
    if "time" in scene.coords and scene["time"].size == 1:
        time = stacks.times_of(scene["time"].expand_dims("time"), "time")[0]
    elif (time := _time_of(scene, products_of([locate(scene.attrs["source"])])[0])) is None:
        raise InputError(
            "The output holds a series, and this scene has no date: put one in its name, as in "
            "2023-06-01.tif, or give it a time coordinate"
        )
    return Series.of([time], [scene], scene.attrs["source"])


def _of_stack(source: Any, options: dict[str, Any]) -> Series | None:
    dims = words(options.get("dims"))
    stack = stacks.as_stack(source, dims)
    if stack is None or (dim := stacks.time_axis(stack)) is None:
        return None
    times = stacks.times_of(stack, dim)
    if len(times) == 1 and dims is None:  # It was tried as a scene already.
        return None
    name = str(source) if isinstance(source, Location) else str(stack.attrs.get("source", "memory"))
    options = options | {"dims": dims and [axis for axis in dims if not stacks.is_time(axis)]}
    mask: Any = options.get("mask")
    dated_mask = isinstance(mask, xr.DataArray) and dim in mask.dims
    if dated_mask and not np.array_equal(stacks.times_of(mask, dim), times):
        raise InputError(f"The mask has other steps along '{dim}' than the scene: give one for each date")

    def open_date(index: int) -> xr.DataArray:
        own: dict[str, Any] = {"mask": stacks.date_of(mask, dim, index)} if dated_mask else {}
        scene = single.open_scene(stacks.date_of(stack, dim, index), **options | own)
        return scene.assign_attrs(source=name) if isinstance(source, Location) else scene

    scenes = _each(open_date, range(len(times)), date_labels(times))
    files = [source] if isinstance(source, Location) else []
    return Series.of(
        times, scenes, name, source_files(stack) if isinstance(stack, xr.DataArray) and not files else files
    )


def _of_products(source: Location | list[Location], products: list[Dated], options: dict[str, Any]) -> Series:
    if isinstance(source, Location) and any(product.time is not None for product in products):
        if undated := [product.files[0].name for product in products if product.time is None]:
            log.warning("Left out of the series, with no date in their names: %s.", some_dates(undated))
        products = [product for product in products if product.time is not None]

    def open_product(product: Dated) -> xr.DataArray:
        scene = single.open_scene(product.source, **options)
        if scene.sizes["band"] == 1:
            raise InputError("it has only one band: give each date all its bands")
        if _time_of(scene, product) is None:
            raise InputError("it has no date: put one in its name, as in 2023-06-01.tif")
        return scene

    scenes = _each(open_product, products, [product.files[0].name for product in products])
    times = [_time_of(*pair) for pair in zip(scenes, products, strict=True)]
    return Series.of(times, scenes, str(source if isinstance(source, Location) else source[0].parent))


def _time_of(scene: xr.DataArray, product: Dated) -> np.datetime64 | None:
    """The name comes first: the tiles of one pass share its time, and differ by seconds in their metadata."""
    if product.time is not None or "acquired" not in scene.attrs:
        return product.time
    return stacks.times_of(xr.Dataset(coords={"time": [scene.attrs["acquired"]]}), "time")[0]


def _each(opener: Callable[[Any], xr.DataArray], items: Sequence[Any], labels: Sequence[str]) -> list[Any]:
    """Opening reads a few pixels, and so mostly waits."""

    def named(item: Any, label: str) -> xr.DataArray:
        try:
            return opener(item)
        except InputError as error:
            raise type(error)(f"In the series, at {label}: {error}") from error

    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE)
    with _said_once(), warnings.catch_warnings():  # Readers change the filters, which threads share.
        try:
            return [named(items[0], labels[0]), *pool.map(named, items[1:], labels[1:])]
        finally:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _said_once() -> Iterator[None]:
    """What the readers say of one date, they mostly say of all."""
    said: dict[str, logging.LogRecord] = {}

    def is_new(record: logging.LogRecord) -> bool:
        return said.setdefault(record.getMessage(), record) is record

    loggers = [logging.getLogger(name) for name in [*logging.root.manager.loggerDict] if "unmix.io." in name]
    for logger in loggers:
        logger.addFilter(is_new)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_new)
