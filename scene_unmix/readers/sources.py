"""Opens whatever may be unmixed: one scene, a table of spectra, a stack of dates or a folder of products."""

import contextlib
import fnmatch
import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.core.dates import axis_times, date_in, date_labels, scene_date, some_dates
from scene_unmix.core.notes import Level, Note, Notes, warn
from scene_unmix.core.paths import REQUESTS_AT_ONCE, Location, locate, locate_if_path, locate_list
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.libraries.in_memory import read_memory
from scene_unmix.readers.libraries.paths import read_path
from scene_unmix.readers.libraries.spectra import Hints, Spectra
from scene_unmix.readers.scenes import scene as single
from scene_unmix.readers.scenes.formats.band_folder import matching_files
from scene_unmix.readers.scenes.formats.detect import ZARR_MARKERS
from scene_unmix.readers.scenes.reader import source_files
from scene_unmix.readers.scenes.scene import option_words
from scene_unmix.readers.scenes.variables import dim_role, is_time
from scene_unmix.readers.sensors import band_key
from scene_unmix.readers.series import OWN_ATTRS, Series
from scene_unmix.readers.wavelengths import band_coords

type Stack = xr.DataArray | xr.Dataset

# The titles of a table's ids, the likeliest first
_IDS = (
    r"(.*[ _.])?id",
    r"(plot|site|sample|point|station)s?([ _]?(id|name|no|number))?|name",
    r"fid|objectid|system:index",
)
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".sli", ".asd", ".sig", ".sed")
_SCENE_FILES = (".tif", ".tiff", ".jp2", ".img", ".bsq", ".bil", ".bip", ".dat", ".vrt", ".nc", ".h5", ".he5")
_ARCHIVES = (".zip", ".tar", ".gz")  # A reader opens them, or says to unpack them.
_SIDE = 1024  # of the blocks in which a file is read that has no chunks of its own


@dataclass(frozen=True)
class _Dated:
    """A product that is not yet opened: a file or a folder, or the files of its bands."""

    name: str  # the one that holds its date, if any does
    files: tuple[Location, ...]

    @property
    def time(self) -> np.datetime64 | None:
        return date_in(self.name)[0]

    @property
    def source(self) -> Any:
        return self.files[0] if len(self.files) == 1 else list(self.files)


def open_dates(source: Any, **options: Any) -> xr.DataArray | Series:
    """A series if `source` has several dates, and else a scene. `options` are those of `open_scene`."""
    if isinstance(source, Series):
        return source
    storage = options.get("storage_options")
    source = locate_if_path(source, storage)
    if _is_table(source):
        return _of_table(source, **options)
    listed = locate_list(source, storage)
    source, named = listed or source, listed or isinstance(source, Location)
    products = _products_of(_entries_of(source)) if named and options.get("files") is None else []
    dated = len({product.time for product in products} - {None}) > 1
    # Either may be wrong: one scene's bands may look dated, as 2000 nm does, and dates may be in metadata.
    ways = partial(single.open_scene, source, **options), partial(_of_products, source, products, options)
    likelier, other = ways[::-1] if dated else ways
    try:
        return likelier()
    except InputError as error:
        missing = isinstance(error, MissingFileError)
        if not dated and not missing and (series := _of_stack(source, options)):
            return series
        if products and not dated and missing:  # A pattern of folders, whose own fault says more
            return other()
        if products:
            with contextlib.suppress(InputError):
                return other()
        raise


@wraps(single.open_scene)
def open_scene(source: Any, **options: Any) -> xr.DataArray:
    opened = open_dates(source, **options)
    return opened.as_array() if isinstance(opened, Series) else opened


def as_series(scene: xr.DataArray) -> Series:
    """A single scene as a series, to be added to one."""
    if "time" in scene.coords and scene["time"].size == 1:
        time = axis_times(scene["time"].to_numpy().ravel(), "time")[0]
    elif (time := _time_of(scene, _products_of([locate(scene.attrs["source"])])[0])) is None:
        raise InputError(
            "The output holds a series, and this scene has no date: put one in its name, as in "
            "2023-06-01.tif, or give it a time coordinate"
        )
    return Series.of([time], [scene], scene.attrs["source"])


def _is_table(source: Any) -> bool:
    if isinstance(source, Location):
        return source.suffix in _TABLES and not source.name.endswith("_MTL.txt") and source.is_file()
    is_library = isinstance(source, xr.DataArray) and source.dims == ("endmember", "band")
    return is_library or isinstance(source, pd.DataFrame)


def _of_table(source: Any, variable: str | None = None, **options: Any) -> xr.DataArray:
    """One column of pixels that have ids. It is read as a library is, and takes the options of any scene."""
    name, hints = str(source) if isinstance(source, Location) else "memory", Hints(variable=variable)
    try:
        table = read_path(source, hints) if isinstance(source, Location) else read_memory(source, hints)
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read the scene ({name}) as a table of spectra: {error}") from None
    title, ids = _ids(table)
    coords = band_coords(table.wavelength, table.fwhm, band_name=table.band_names)
    coords["id"] = "y", np.array(ids, object)
    cube = xr.DataArray(table.values[:, None], coords, ("y", "x", "band"))
    others = [other for other in table.fields if other not in (title, "")]
    if table.band_names is not None:
        # Beside numbered bands, a column "green" is the cover that was measured there.
        numbered = np.array([(band_key(band) or "").startswith("B") for band in table.band_names])
        if numbered.sum() > 1:
            others, cube = [*others, *cube["band_name"].values[~numbered]], cube[..., numbered]
    scene = single.open_scene(cube.assign_attrs(reflectance_scale_factor=table.scale), **options)
    # What the reader has to say of classes and of these columns is meant for a library.
    notes = Notes(note for note in table.notes if note.code not in ("unused_classes", "not_bands"))
    notes.announce(Level.GUESS)
    if title:
        notes.info("ids", f"The ids are the table's '{title}'.")
    if others:
        notes.info("not_bands", f"Not taken as bands: {listing(others, 12)}.")
    return scene.assign_attrs(
        source=name, format="table", notes=[*notes.texts, *scene.attrs.get("notes", ())]
    )


def _ids(table: Spectra) -> tuple[str, Sequence[str]]:
    """A title and its labels: the likeliest that tell every row apart. Without any, the rows are counted."""
    titled = [
        item for pattern in _IDS for item in table.fields.items() if re.fullmatch(pattern, item[0], re.I)
    ]
    named = [("", table.names)] if table.names and any(table.names) else []
    found: list[tuple[str, Sequence[str]]] = [*titled, *named]
    distinct = [(title, ids) for title, ids in found if len(set(ids)) == len(ids)]
    return (distinct or found or [("", [str(row + 1) for row in range(len(table.values))])])[0]


def _entries_of(source: Location | list[Location]) -> list[Location]:
    """The files and folders that may be products. There are none in a single file or a Zarr store."""
    if isinstance(source, list):
        return source
    folder, pattern = source, "*"
    if re.search(r"[*?]", source.name) and not (source.is_file() or source.is_dir()):
        folder, pattern = source.parent, source.name
    elif source.is_file():
        return []
    names = folder.names()
    if set(ZARR_MARKERS) & set(names):
        return []
    headers = {name[:-4] for name in names if name.lower().endswith(".hdr")}
    chosen = [folder.child(name) for name in fnmatch.filter(names, pattern) if name[0] != "."]
    unpacked = {name.partition(".")[0] for name in names if not name.lower().endswith(_ARCHIVES)}
    return [
        entry
        for entry in chosen
        if entry.suffix in _SCENE_FILES
        or entry.name in headers
        or (entry.suffix in _ARCHIVES and entry.name.partition(".")[0] not in unpacked)
        or (entry.suffix == ".hdr" and pattern.lower().endswith(".hdr"))
        or entry.is_dir()
    ]


def _products_of(entries: list[Location]) -> list[_Dated]:
    """Loose files of one time are one product, or one for each tile that their names begin with."""
    products, loose = [], defaultdict(list)
    for entry in entries:
        time, before = date_in(entry.name)
        if entry.suffix not in _SCENE_FILES and entry.is_dir():
            inside = {date_in(item.name)[0]: item.name for item in _entries_of(entry)}
            names = [name for day, name in inside.items() if day is not None]
            products.append(_Dated(names[0] if time is None and len(names) == 1 else entry.name, (entry,)))
        elif time is None:
            products.append(_Dated(entry.name, (entry,)))
        else:
            loose[entry.parent, time].append((before, entry))
    # A pattern gives its files in the order of their bands.
    listed = (
        file for folder in {folder for folder, _ in loose} for file in matching_files(folder.child("*"))
    )
    order = {file: place for place, file in enumerate(listed)}
    for named in loose.values():
        bands_first = any(band_key(word) for before, _ in named for word in re.split(r"[\W_]+", before))
        tiles = defaultdict(list)
        for before, file in sorted(named, key=lambda item: order.get(item[1], 0)):
            tiles["" if bands_first else before].append(file)
        products += [_Dated(files[0].name, tuple(files)) for files in tiles.values()]
    return products


def _of_products(
    source: Location | list[Location], products: list[_Dated], options: dict[str, Any]
) -> Series:
    if isinstance(source, Location) and any(product.time is not None for product in products):
        if undated := [product.files[0].name for product in products if product.time is None]:
            warn("undated", f"Left out of the series, with no date in their names: {some_dates(undated)}.")
        products = [product for product in products if product.time is not None]

    def open_product(product: _Dated) -> xr.DataArray:
        scene = single.open_scene(product.source, **options)
        if scene.sizes["band"] == 1:
            raise InputError("it has only one band: give each date all its bands")
        if _time_of(scene, product) is None:
            raise InputError("it has no date: put one in its name, as in 2023-06-01.tif")
        return scene

    scenes = _each(open_product, products, [product.files[0].name for product in products])
    times = [_time_of(*pair) for pair in zip(scenes, products, strict=True)]
    return Series.of(times, scenes, str(source if isinstance(source, Location) else source[0].parent))


def _time_of(scene: xr.DataArray, product: _Dated) -> np.datetime64 | None:
    return scene_date(product.name, str(scene.attrs.get("acquired", "")))


def _of_stack(source: Any, options: dict[str, Any]) -> Series | None:
    dims = option_words(options.get("dims"))
    stack = _as_stack(source, dims)
    if stack is None or (dim := _time_axis(stack)) is None:
        return None
    times = axis_times(stack[dim].to_numpy(), dim)
    if len(times) == 1 and dims is None:  # It was tried as a scene already.
        return None
    name = str(source) if isinstance(source, Location) else str(stack.attrs.get("source", "memory"))
    options = options | {"dims": dims and [axis for axis in dims if not is_time(axis)]}
    mask: Any = options.get("mask")
    dated_mask = isinstance(mask, xr.DataArray) and dim in mask.dims
    if dated_mask and not np.array_equal(axis_times(mask[dim].to_numpy(), dim), times):
        raise InputError(f"The mask has other steps along '{dim}' than the scene: give one for each date")

    def open_date(index: int) -> xr.DataArray:
        own: dict[str, Any] = {"mask": _step_of(mask, dim, index)} if dated_mask else {}
        scene = single.open_scene(_step_of(stack, dim, index), **options | own)
        return scene.assign_attrs(source=name) if isinstance(source, Location) else scene

    scenes = _each(open_date, range(len(times)), date_labels(times))
    files = [source] if isinstance(source, Location) else []
    return Series.of(
        times, scenes, name, source_files(stack) if isinstance(stack, xr.DataArray) and not files else files
    )


def _as_stack(source: Any, dims: Sequence[str] | None) -> Stack | None:
    """`source` as xarray holds it, if it can be. `dims` names the axes of an array that has no names."""
    if isinstance(source, Location):
        source = _open_file(source)
    if isinstance(source, xr.DataArray | xr.Dataset):
        return source
    if dims and len(dims) == getattr(source, "ndim", 0):
        return xr.DataArray(source, dims=dims)
    if not dims and sum(size > 1 for size in getattr(source, "shape", ())) == 4:
        raise InputError(
            f"The scene has the shape {source.shape}, but it must have the axes y, x, band and no others; "
            "for a series, name its axes with dims= of open_scene (--dims), such as time,y,x,band"
        )
    return None


def _open_file(file: Location) -> Any:
    """Values stay as they are stored, for `open_scene` to decode."""
    import dask.array as da

    how: dict[str, Any] = {"chunks": None, "mask_and_scale": False, "decode_timedelta": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not file.is_file():
                return xr.open_zarr(file.zarr_store(), **how)
            if file.suffix == ".npy" and file.is_local:
                mapped = np.load(file.url, mmap_mode="r", allow_pickle=False)
                return da.from_array(mapped, name=False, lock=False)
            engine = "scipy" if file.read(0, 3) == b"CDF" else "h5netcdf"
            return xr.open_dataset(
                file.url if file.is_local else file.open(), engine=engine, cache=False, **how
            )
    except Exception:  # It is something else, and the reader of single scenes has said what is wrong with it.
        return None


def _time_axis(stack: Stack) -> str | None:
    """The dimension that holds dates, by its name or its values."""
    images = [
        item for item in (stack.values() if isinstance(stack, xr.Dataset) else [stack]) if item.ndim > 2
    ]
    found = {
        str(dim): None
        for image in images
        for dim in image.dims
        if (is_time(str(dim)) or image[dim].dtype.kind == "M")
        and (image.ndim > 3 or {"y", "x"} <= {dim_role(str(other)) for other in image.dims})
    }
    if len(long := [dim for dim in found if stack.sizes[dim] != 1]) > 1:
        raise InputError(
            f"The scene has several time axes ({', '.join(long)}): keep one, or stack them as one"
        )
    return next(iter(long or found), None)


def _step_of(stack: Stack, dim: str, index: int) -> Stack:
    """One step, with nothing of the others in its Dask graph, which would go to the workers with it."""
    import dask

    date = stack.isel({dim: index})
    if isinstance(date, xr.DataArray):
        own = {name: date[f"date_{name}"].item() for name in OWN_ATTRS if f"date_{name}" in date.coords}
        date = date.drop_vars([f"date_{name}" for name in own])
        date = date.assign_attrs({name: value for name, value in own.items() if value})
    if dask.is_dask_collection(date):
        return dask.optimize(date)[0]
    if isinstance(date, xr.DataArray):
        return _in_blocks(date)
    return date.assign({name: _in_blocks(item) for name, item in date.items()})


def _in_blocks(array: xr.DataArray) -> xr.DataArray:
    """What is still in its file is read by the file's own chunks."""
    if array.variable._in_memory or array.ndim < 2:
        return array
    stored = array.encoding.get("preferred_chunks", {})
    across = {dim: stored.get(dim, _SIDE) for dim in array.dims if dim_role(str(dim)) != "band"}
    return array.copy(data=array.variable.chunk(dict.fromkeys(array.dims, -1) | across).data)


def _each(opener: Callable[[Any], xr.DataArray], items: Sequence[Any], labels: Sequence[str]) -> list[Any]:
    """Open the dates in threads, since opening reads a few pixels and so mostly waits."""
    said: dict[Note, logging.LogRecord] = {}

    def is_new(record: logging.LogRecord) -> bool:
        """Each note is announced once: what the readers say of one date, they mostly say of all."""
        return said.setdefault(vars(record)["note"], record) is record

    def named(item: Any, label: str) -> xr.DataArray:
        try:
            return opener(item)
        except InputError as error:
            raise error.within(f"In the series, at {label}: ") from error

    pool, log = ThreadPoolExecutor(REQUESTS_AT_ONCE), logging.getLogger(Note.__module__)
    log.addFilter(is_new)
    with warnings.catch_warnings():  # Readers change the filters, which threads share.
        try:
            return [named(items[0], labels[0]), *pool.map(named, items[1:], labels[1:])]
        finally:
            pool.shutdown(cancel_futures=True)
            log.removeFilter(is_new)
