"""`open_scene`: its options, and the steps from a file to a labelled array of reflectance."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.notes import Level
from scene_unmix.core.paths import PATH, Location, locate, locate_if_path, locate_list
from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.band_files import read_band_file, read_responses
from scene_unmix.readers.scenes.bands import BandOptions, band_list, settle_bands
from scene_unmix.readers.scenes.extent import add_mask, crop, parse_bounds, parse_window
from scene_unmix.readers.scenes.formats.band_folder import add_quality_file, matching_files, open_band_files
from scene_unmix.readers.scenes.formats.detect import open_product
from scene_unmix.readers.scenes.labels import acquired
from scene_unmix.readers.scenes.product import Product, Request
from scene_unmix.readers.scenes.reader import HUGE, Decoding, WindowReader, digest, lazy_array
from scene_unmix.readers.scenes.values import apply_flags, calibrate
from scene_unmix.readers.scenes.variables import as_json
from scene_unmix.readers.sensors import find_sensor
from scene_unmix.readers.wavelengths import band_coords, to_nanometres

_PUBLIC_STORAGE_OPTIONS = ("anon", "endpoint_url", "region_name", "requester_pays", "client_kwargs")

_SCANNED_VALUES = 2**21

_DIMS = ("y", "x", "band")
_MAX_SIDE, _MAX_BANDS, _MAX_VALUES = 10**7, 10**5, 2**42
_ONE_CUBE = ("envi", "geotiff", "enmap", "desis", "prisma", "band files")


def open_scene(
    source: Any,
    *,
    files: Sequence[Any] | None = None,
    variable: str | None = None,
    dims: str | Sequence[str] | None = None,
    shape: Sequence[int] | None = None,
    wavelengths: Any = None,
    fwhm: Any = None,
    sensor: str | None = None,
    response: Any = None,
    band_names: str | Sequence[str] | None = None,
    bands: str | Sequence[str | int] | None = None,
    ignore_bands: str | Sequence[str | int] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | Sequence[float] | None = None,
    guess_nodata: bool = True,
    mask: Any = None,
    invert_mask: bool = False,
    quality: str | Sequence[str] | None = None,
    window: Any = None,
    bounds: str | Sequence[float] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open a scene as a float32 DataArray (y, x, band) with NaN for no data. A file is read lazily.

    Through `scene_unmix.open_scene`, a stack of dates, or a folder, pattern or list of dated products, opens
    as (time, y, x, band); and a table of spectra as one column of pixels, with the coordinate `id`.

    Args:
        source: A path or URL; a folder, pattern or list of one-band files; or a NumPy, Dask or xarray array
            or Dataset.
        files: The one-band files to read, in order, where `source` is a folder that holds others too.
        variable: The array to read, where the file holds several; or one a band, as in "red,green,blue".
        dims: The order of the stored axes, such as "band,y,x", where they have no names.
        shape: Rows and columns of a cube that was flattened to two axes.
        wavelengths: Band centres in nm or micrometres, or a file of them. They replace the scene's own.
        fwhm: Band widths: one for all bands, or one for each.
        sensor: Whose bands these are, such as "sentinel-2" or "landsat-8", where the scene does not tell.
        response: Measured band responses: a text file or DataFrame with a column of wavelengths and one for
            each band. They replace the scene's centres and widths.
        band_names: A name for each layer, such as "B2,B3,B4,B8A", where the file has none or wrong ones.
        bands: The bands to keep, in order: names, or numbers counted from 1, as in "B2,B3,nir" or "1-90,95".
        ignore_bands: The bands to mark as bad, so that no fit uses them; given like `bands`.
        scale: The stored value of reflectance 1, such as 10000. It replaces the scene's own.
        offset: Reflectance is stored / scale + offset, such as -0.1. It replaces the scene's own.
        nodata: Stored values that mean no data, besides those that the file names.
        guess_nodata: Also take -9999 and the like, and blank pixels, as no data.
        mask: An array or one-band file that is true (not 0) at the pixels to leave out, or polygons
            around them.
        invert_mask: Keep the pixels where `mask` is true instead.
        quality: The product's own flags to leave out, such as "cloud,cirrus", or "none".
        window: The rows and columns to keep, as "100:200,50:150" or as two slices.
        bounds: The box to keep: west, south, east and north, in the scene's CRS or in degrees.
        storage_options: Passed to fsspec for a URL.
    """
    source, files = _source_and_files(source, files, storage_options)
    mask, wavelengths, response = (
        locate_if_path(item, storage_options) for item in (mask, wavelengths, response)
    )
    window = None if window is None else parse_window(window)
    bounds = None if bounds is None else parse_bounds(bounds)
    band_names, bands = band_list(band_names, "--band-names"), band_list(bands, "--bands")
    ignore_bands = band_list(ignore_bands, "--ignore-bands")
    given = dict(variable=variable, dims=dims, shape=shape, wavelengths=wavelengths, fwhm=fwhm)  # noqa: C408
    given |= {"scale": scale, "nodata": nodata, "mask": mask, "quality": quality}
    given |= {"files": files, "sensor": sensor, "offset": offset, "window": window, "bounds": bounds}
    given |= {"invert_mask": invert_mask or None, "guess_nodata": None if guess_nodata else False}
    given |= {"response": response, "band_names": band_names, "bands": bands, "ignore_bands": ignore_bands}
    given = {key: value for key, value in given.items() if value is not None}
    if not given and _is_opened(source):
        return source
    _check_options(given)
    scale, offset = (None if term is None else float(term) for term in (scale, offset))
    fill, named_sensor = _checked_nodata(nodata), None if sensor is None else find_sensor(sensor)

    responses, centres, widths = None if response is None else read_responses(response), None, None
    if wavelengths is not None:
        from_file = isinstance(wavelengths, Location)
        centres, widths = read_band_file(wavelengths) if from_file else to_nanometres(wavelengths, None)
        if centres is None:
            raise InputError("The wavelengths given are band numbers; give the centres in nm or micrometres")
    request = Request(
        variable=variable,
        dims=option_words(dims),
        shape=None if shape is None else (int(shape[0]), int(shape[1])),
        quality=option_words(quality),
        has_mask=mask is not None,
        calibrated=scale is not None and offset is not None,
        band_count=None if centres is None else len(centres),
    )
    product = (
        open_product(source, request) if files is None else open_band_files(files, request, open_product)
    )
    name = str(source) if isinstance(source, Location) else "memory"
    _check_product(product, request, name)
    said = BandOptions(named_sensor, band_names, bands, ignore_bands, centres, widths, fwhm, responses)
    try:
        settle_bands(product, said)
        product.fill += fill
        calibrate(product, scale, offset)
        if isinstance(source, Location) and request.quality != ("none",):
            add_quality_file(product, open_product)
        apply_flags(product, request, name)
        if mask is not None:
            add_mask(product, mask, invert_mask, request)
        crop(product, window, bounds)
    finally:
        product.notes.announce(Level.GUESS)  # A wrong guess may be the cause of an error.

    attrs = {
        "source": name,
        "format": product.format,
        "scale_known": int(product.scale is not None),
        "offset_known": int(product.offset_known) or None,
        "sensor": product.sensor,
        "acquired": acquired(product.labels),
        "geometry": product.geometry,
        "open_options": _recorded(given, storage_options or {}),
        "stored_type": product.stored_type,
        "stored_scale": product.scale,
        "stored_offset": float(np.mean(product.offset)) / (product.scale or 1) or None,
        "stored_nodata": sorted({value for value in product.fill if math.isfinite(value)}),
        "units": product.units,
        "notes": list(dict.fromkeys(product.notes.texts)),
    }
    attrs = {key: value for key, value in attrs.items() if value not in (None, "", [])}
    texts = {"band_name": product.band_names, "response": product.response}
    coords = product.coords | band_coords(product.wavelength, product.fwhm, product.good_band, **texts)
    return xr.DataArray(_scene_values(product, guess_nodata), coords, _DIMS, "reflectance", attrs)


def option_words(value: str | Sequence[str] | None) -> tuple[str, ...] | None:
    if value is None:
        return None
    return tuple(
        "-".join(word.lower().split()) for word in (value.split(",") if isinstance(value, str) else value)
    )


def _source_and_files(
    source: Any, files: Sequence[Any] | None, storage: Mapping[str, Any] | None
) -> tuple[Any, list[Location] | None]:
    """A list or a pattern becomes a folder and its files, which is how a result records them."""
    if listed := locate_list(source, storage):
        return listed[0].parent, listed
    source = locate_if_path(source, storage)
    if files is None:
        matches = matching_files(source) if isinstance(source, Location) else []
        return (source.parent, matches) if matches else (source, None)
    is_list = not isinstance(files, PATH) and all(isinstance(file, PATH) for file in files)
    if not is_list or not isinstance(source, Location):
        raise InputError("files= is a list of one-band files, in the folder that is the source")
    return source, [
        locate(file, storage)
        if "://" in str(file) or Path(str(file)).is_absolute()
        else source.child(str(file))
        for file in files
    ]


def _is_opened(source: Any) -> bool:
    return (
        isinstance(source, xr.DataArray)
        and source.dims == _DIMS
        and source.dtype == np.float32
        and source.size > 0
        and {"source", "format", "scale_known", "geometry", "open_options"} <= source.attrs.keys()
        and all(
            source[name].attrs.get("units") == "nm"
            for name in ("wavelength", "fwhm")
            if name in source.coords
        )
    )


def _check_options(given: Mapping[str, Any]) -> None:
    scale, offset, shape = given.get("scale", 1), given.get("offset", 0), given.get("shape", (1, 1))
    if not (isinstance(as_json(scale), int | float) and 0 < scale < math.inf):
        raise InputError(
            f"The scene's scale is the stored value of reflectance 1, such as 10000; not {scale!r}"
        )
    if not (isinstance(as_json(offset), int | float) and abs(offset) <= 1):
        raise InputError(
            f"The scene's offset is in reflectance, such as -0.1 where 1,000 was added to 10,000 times the "
            f"reflectance; not {offset!r}"
        )
    if "window" in given and "bounds" in given:
        raise InputError("Give --window or --bounds, not both")
    if "invert_mask" in given and "mask" not in given:
        raise InputError("--invert-mask needs a mask; give one with --mask")
    if np.shape(shape) != (2,) or min(shape) < 1:
        raise InputError(f"--shape must be the rows and columns, such as 100,120; not {shape}")
    if "response" in given and given.keys() & {"wavelengths", "fwhm"}:
        raise InputError("--response gives the bands' centres and widths; leave out --wavelengths and --fwhm")


def _checked_nodata(nodata: Any) -> tuple[float, ...]:
    try:
        return () if nodata is None else tuple(np.asarray(nodata, float).ravel().tolist())
    except TypeError, ValueError:
        raise InputError(f"--nodata must be a number or several, not {nodata!r}") from None


def _check_product(product: Product, request: Request, name: str) -> None:
    rows, cols, bands = shape = product.cube.layout.shape
    size = f"{rows} rows, {cols} columns and {bands} bands"
    if 0 in shape:
        raise InputError(f"The scene ({name}) is empty: it has {size}")
    if max(rows, cols) > _MAX_SIDE or bands > _MAX_BANDS or math.prod(shape) > _MAX_VALUES:
        raise InputError(f"The scene ({name}) claims {size}, more than any real one; check its metadata")
    # An option that a format has no use for is refused, not ignored.
    if request.shape and request.shape != product.size:
        raise InputError(
            f"--shape is for flattened cubes in .mat and .npy files, and {name} holds none that fits"
        )
    if (request.dims or request.variable) and product.format in _ONE_CUBE:
        raise InputError(
            f"--dims and --variable do not apply to {name}, which holds one cube with known axes"
        )


def _recorded(given: dict[str, Any], storage: Mapping[str, Any]) -> str:
    """The options as JSON, with which the scene can be opened again."""
    if not isinstance(given.get("mask"), Location):
        given.pop("mask", None), given.pop("invert_mask", None)  # An array is too large to record.
    if not isinstance(given.get("response"), Location):
        given.pop("response", None)
    if public := _public_storage(storage):
        given["storage_options"] = public
    lists = {key: np.asarray(value).tolist() for key, value in given.items() if hasattr(value, "__array__")}
    return json.dumps(as_json(given | lists), sort_keys=True)


def _public_storage(options: Mapping[str, Any]) -> dict[str, Any]:
    """The storage options that hold no secret."""
    return {
        key: _public_storage(value)
        if isinstance(value, Mapping)
        else str(Location(value))
        if isinstance(value, str)
        else value
        for key, value in options.items()
        if key in _PUBLIC_STORAGE_OPTIONS
    }


def _scene_values(product: Product, guess_fill: bool) -> Any:
    cube = product.cube
    fill = tuple(value for value in product.fill if not math.isnan(value))
    keep_zeros = guess_fill and bool(product.fill) and 0 not in fill
    decoding = Decoding(fill, product.gain, product.offset, product.scale or 1.0, guess_fill, keep_zeros)
    reader = WindowReader(cube, decoding, tuple(product.masks), tuple(product.files))
    if reader.in_memory:
        return _decode_in_memory(reader)
    # A Zarr store's chunks are left to `scene_identity`, since listing them can take long.
    versions = [file.versions() if file.is_file() else str(file) for file in product.files]
    masks = [(mask.bands, mask.invert, mask.bits, mask.classes, mask.cube.token()) for mask in product.masks]
    return lazy_array(reader, digest(cube.token(), versions, masks, *vars(decoding).values()))


def _decode_in_memory(reader: WindowReader) -> np.ndarray:
    """A view of the caller's array if nothing in it needs to change; a large one is judged from a sample."""
    everything, decoding = slice(None), reader.decoding
    stored = reader.cube.read(everything, everything)
    if stored.size > _SCANNED_VALUES and stored.dtype == np.float32 and not (reader.masks or decoding.fill):
        # A coarse grid of pixels shows bands of fill, and one band shows where pixels of fill may be.
        step = math.isqrt(16 * stored.size // _SCANNED_VALUES)
        band = stored[..., stored.shape[2] // 4].copy()
        suspects = np.argwhere((band <= 0) | (band >= HUGE))
        suspects = suspects[:: 1 + len(suspects) * stored.shape[2] // _SCANNED_VALUES]
        sample = np.concatenate([*stored[::step, ::step], stored[tuple(suspects.T)]])[None]
        sample.flags.writeable = False
        if np.shares_memory(decoding(sample), sample):
            return stored
    return reader.read(everything, everything)
