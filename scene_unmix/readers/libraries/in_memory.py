"""Spectra in arrays: objects in memory, and the loose variables of MATLAB and NumPy files."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.core.extras import require
from scene_unmix.core.notes import Notes
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.orientation import UNKNOWN_ORIENTATION, lies_in_columns
from scene_unmix.readers.libraries.spectra import VARIABLE_OPTION, Hints, Spectra, split_band_records
from scene_unmix.readers.libraries.spectral_table import read_table
from scene_unmix.readers.tables.cells import to_cell
from scene_unmix.readers.tables.terms import CLASS, FWHM, OTHER_CLASS, WAVELENGTH, choose_classes, is_any
from scene_unmix.readers.wavelengths import to_nanometres

Arrays = dict[str, np.ndarray]
Texts = dict[str, list[str]]
Variables = dict[str, np.ndarray | list[str]]

_SELECTED = re.compile(r"(?i)(se?le?ct(ed)?|good|used|kept|valid)_?(ba?nds?|channels|wavelengths)|bbl")
_USUAL_NAME = re.compile(r"[ME]|(?i:datalib|(spectral_?)?lib(rary)?|end_?members?|spectra|signatures)")
_MAX_VALUES = 200_000_000  # of a MATLAB variable
_BAND_DIMS = ("band", "bands", "channel", "channels", "spectral")
_MEMBER_DIMS = ("endmember", "endmembers", "spectrum", "spectra", "material", "materials", "name", "sample")


def read_memory(source: Any, hints: Hints) -> Spectra:
    if isinstance(source, xr.Dataset):
        source = _library_variable(source, hints.variable)
    if isinstance(source, xr.DataArray):
        return _read_labelled(source, hints)
    if isinstance(source, Mapping | pd.Series):
        try:
            source = pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"its spectra do not form a table ({error})") from None
        hints = replace(hints, spectra_in="columns")
    if isinstance(source, pd.DataFrame):
        return _read_frame(source, hints)
    values = _matrix(source)
    return Spectra(values.T if hints.spectra_in == "columns" else values, "array")


def read_variables(variables: Variables, hints: Hints, format: str) -> Spectra:
    arrays = {key: value for key, value in variables.items() if isinstance(value, np.ndarray)}
    texts = {key: value for key, value in variables.items() if isinstance(value, list)}
    vectors = {key: a.ravel() for key, a in arrays.items() if a.size == max(a.shape, default=1)}
    centres, widths, selected = (
        next((value for key, value in vectors.items() if title.fullmatch(_leaf(key))), None)
        for title in (WAVELENGTH, FWHM, _SELECTED)
    )
    matrices = {key: value for key, value in arrays.items() if value.ndim == 2 and min(value.shape) > 1}
    if not matrices and len(arrays) <= 3:
        matrices = {
            key: value[:, None]
            for key, value in vectors.items()
            if len(value) > 1 and all(value is not other for other in (centres, widths, selected))
        }
    groups = _numbered_groups(matrices)
    if hints.variable is not None:
        if hints.variable not in matrices:
            found = listing(list(matrices)) or "others"
            raise InputError(f"it has no matrix '{hints.variable}', only {found}")
        matrix = matrices[hints.variable]
    else:
        if any(array.ndim > 2 for array in arrays.values()):
            # Beside a cube, a matrix is a map unless its name says otherwise.
            matrices = {key: value for key, value in matrices.items() if _USUAL_NAME.fullmatch(_leaf(key))}
        matrix = _choose(matrices, groups, vectors)
    if groups and np.array_equal(matrix, np.hstack(list(groups.values())), equal_nan=True):
        spectra = _grouped(groups, texts, format)
    else:
        bands = hints.bands if centres is None else len(centres)
        spectra = _single(matrix, texts, vectors, bands, hints, format)
    if centres is not None:
        spectra.wavelength, spectra.fwhm = to_nanometres(centres, None, widths)
    if selected is not None:
        _select_bands(spectra, selected)
    return split_band_records(spectra)


def read_mat5(file: Location, hints: Hints) -> Spectra:
    import scipy.io

    with file.open() as stream:
        contents = {key: value for key, value in scipy.io.loadmat(stream).items() if key[:2] != "__"}
    return read_variables(dict(_flatten("", contents)), hints, "mat")


def read_mat73(file: Location, hints: Hints) -> Spectra:
    h5py = require("h5py", "hdf", "Reading a MATLAB 7.3 file")

    def load(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            return {key: load(child) for key, child in node.items() if key[0] != "#"}
        if node.size > _MAX_VALUES:
            raise InputError(f"'{node.name}' has {node.size:,} values, too many for a library")
        array = np.asarray(node).T
        if node.attrs.get("MATLAB_empty"):
            return np.array([""])
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in array])
        if array.dtype == object:
            cells = np.empty(array.size, object)
            for index, reference in enumerate(array.flat):
                cells[index] = load(node.file[reference])
            return cells
        return array

    with file.open() as stream, h5py.File(stream) as root:
        return read_variables(dict(_flatten("", load(root))), hints, "mat")


def _library_variable(dataset: xr.Dataset, variable: str | None) -> xr.DataArray:
    tables = [str(name) for name, array in dataset.data_vars.items() if array.ndim == 2]
    name = variable or ("spectra" if "spectra" in tables else tables[0] if len(tables) == 1 else None)
    if name is None or name not in tables:
        if not tables:
            raise InputError("it holds no table of spectra; are scene and library swapped?")
        raise InputError(f"name its spectra with {VARIABLE_OPTION}, one of: {', '.join(tables)}")
    return dataset.set_coords([key for key in dataset.data_vars if dataset[key].ndim == 1])[name]


def _read_labelled(array: xr.DataArray, hints: Hints) -> Spectra:
    values = _matrix(array.to_numpy())
    coords = {str(name): coord for name, coord in array.coords.variables.items() if coord.ndim == 1}
    axis = next((coord for name, coord in coords.items() if WAVELENGTH.fullmatch(name)), None)
    band = _band_dim(array, axis, hints.spectra_in)
    if array.ndim == 2 and array.dims[0] == band:
        values = values.T
    scale = 1.0 if array.attrs.get("scale_known") else None
    result = Spectra(values, array.attrs.get("format", "array"), scale=scale)
    if axis is None and band in coords and coords[band].dtype.kind in "fiu":
        # Whole numbers that start low are band numbers, perhaps with some left out.
        numbers = coords[band].to_numpy()
        axis = coords[band] if numbers.size and (numbers.min() >= 300 or np.any(numbers % 1)) else None
    if axis is not None:
        widths = next((c.to_numpy() for name, c in coords.items() if FWHM.fullmatch(name)), None)
        result.wavelength, result.fwhm = to_nanometres(axis.to_numpy(), axis.attrs.get("units"), widths)
    along = {name: coord.to_numpy() for name, coord in coords.items() if coord.dims == (band,)}
    labels = along.get("band_name", along.get(band, np.zeros(0)))
    if labels.dtype.kind in "OUS":
        result.band_names = list(map(to_cell, labels))
    result.good_band = along["good_band"] != 0 if "good_band" in along else None
    if "format" in array.attrs:  # It was opened before, and its notes were announced then.
        result.notes = Notes.of("kept", np.atleast_1d(array.attrs.get("notes", [])).tolist())
    fields = {
        name: [to_cell(label) for label in coord.to_numpy()]
        for name, coord in coords.items()
        if coord.dims != (band,)
    }
    member = next((str(dim) for dim in array.dims if dim != band), "")
    naming = member, "name", "names", "endmember"
    result.names = next((fields[key] for key in naming if key in fields), None)
    if array.ndim == 1 and "endmember" in array.coords:
        result.names = [to_cell(array["endmember"].item())]
    result.classes = choose_classes(fields, hints.class_column)
    return result


def _matrix(source: Any) -> np.ndarray:
    try:
        values = np.ma.asarray(source)
        if values.dtype.kind not in "fiuO" or values.ndim == 0:
            raise TypeError
        numbers = np.ma.filled(values.astype(float), np.nan)
    except TypeError, ValueError:
        raise InputError(
            f"this {type(source).__name__} is neither a path nor a table of real numbers"
        ) from None
    if values.ndim > 2:
        raise InputError(
            f"it has shape {values.shape}, not (endmember, band); are scene and library swapped?"
        )
    return np.atleast_2d(numbers)


def _band_dim(array: xr.DataArray, axis: xr.Variable | None, spectra_in: str | None) -> str:
    dims = [str(dim) for dim in array.dims]
    if axis is not None:
        return str(axis.dims[0])
    for dim, other in zip(dims, dims[::-1], strict=True):
        if dim.lower() in _BAND_DIMS or WAVELENGTH.fullmatch(dim) or other.lower() in _MEMBER_DIMS:
            return dim
    if spectra_in is None and len(dims) == 2 and dims != ["dim_0", "dim_1"]:
        raise InputError(UNKNOWN_ORIENTATION)
    return dims[0 if spectra_in == "columns" else -1]


def _read_frame(frame: pd.DataFrame, hints: Hints) -> Spectra:
    counted = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    if counted and frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        return read_memory(frame.to_numpy(), hints)
    rows = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    body = frame.to_numpy(dtype=object).tolist()
    # What is left of a row count after filtering is no wavelength.
    leftover = frame.index.names == [None] and frame.index.dtype.kind == "i" and frame.index.min() < 300
    if not (counted or leftover):
        corners = [[name] * frame.index.nlevels for name in frame.columns.names]
        corners[-1] = [name or corners[-1][0] for name in frame.index.names]
        rows = [corner + row for corner, row in zip(corners, rows, strict=True)]
        keys = [list(key) if isinstance(key, tuple) else [key] for key in frame.index]
        body = [key + row for key, row in zip(keys, body, strict=True)]
    cells = [[to_cell(cell) for cell in row] for row in rows + body]
    return read_table(cells, hints, "table")


def _leaf(key: str) -> str:
    return key.rpartition(".")[2]


def _numbered_groups(matrices: Arrays) -> Arrays:
    """lib1, lib2, ...: one bundle of spectra for each material."""
    families: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for key in matrices:
        if numbered := re.fullmatch(r"(.*?)(\d+)", key):
            families[numbered[1]][int(numbered[2])] = key
    for stem, keys in families.items():
        whole = len(keys) > 1 and len({len(matrices[key]) for key in keys.values()}) == 1
        if whole and re.search(r"lib|bundle|class|group", stem, re.IGNORECASE):
            return {keys[number]: matrices[keys[number]] for number in sorted(keys)}
    return {}


def _choose(matrices: Arrays, groups: Arrays, vectors: Arrays) -> np.ndarray:
    sizes = {key.lower(): value[0] for key, value in vectors.items() if len(value) == 1}
    pixels = float(sizes.get("nrow", 0)) * float(sizes.get("ncol", 0))
    others = {key: m for key, m in matrices.items() if key not in groups and pixels not in m.shape}
    usual = [key for key in others if _USUAL_NAME.fullmatch(_leaf(key))]
    if len(usual) == 1:
        return others[usual[0]]
    if groups:
        return np.hstack(list(groups.values()))
    if len(others) == 1:
        return next(iter(others.values()))
    if not others:
        raise InputError("it holds no matrix of spectra; are scene and library swapped?")
    shapes = [f"{key} ({value.shape[0]} x {value.shape[1]})" for key, value in others.items()]
    raise InputError(f"any of {listing(shapes)} could be the spectra; name one with {VARIABLE_OPTION}")


def _grouped(groups: Arrays, texts: Texts, format: str) -> Spectra:
    labels = next((value for value in texts.values() if len(value) == len(groups)), list(groups))
    sizes = list(zip(labels, (matrix.shape[1] for matrix in groups.values()), strict=True))
    classes = [label for label, size in sizes for _ in range(size)]
    names = [f"{label} {number + 1}" for label, size in sizes for number in range(size)]
    return Spectra(np.hstack(list(groups.values())).T, format, names, classes=classes)


def _single(
    matrix: np.ndarray, texts: Texts, vectors: Arrays, bands: int | None, hints: Hints, format: str
) -> Spectra:
    rows, columns = matrix.shape
    named = [len(value) for key, value in texts.items() if "band" not in key.lower() and len(value) > 1]
    if bands is None and (rows in named) != (columns in named):
        bands = columns if rows in named else rows
    in_columns = hints.spectra_in == "columns" if hints.spectra_in else lies_in_columns(matrix.shape, bands)
    values = matrix.T if in_columns else matrix
    fields = {_leaf(key): value for key, value in texts.items() if len(value) == len(values)}
    others = [key for key in fields if not is_any(key, CLASS, OTHER_CLASS)]
    key = max(others or fields, key=lambda key: ("name" in key.lower(), len(set(fields[key]))), default=None)
    numbers = {_leaf(k): [f"{n:g}" for n in v] for k, v in vectors.items() if len(v) == len(values)}
    classes = choose_classes(fields | numbers, hints.class_column)
    return Spectra(values, format, fields[key] if key else None, classes=classes)


def _select_bands(spectra: Spectra, selected: np.ndarray) -> None:
    """`selected` lists the good bands, counting from 1 unless it holds a 0, or has a 0 or 1 for each."""
    count = spectra.values.shape[1] if spectra.wavelength is None else len(spectra.wavelength)
    if len(selected) == count and np.isin(selected, (0, 1)).all():
        good = selected == 1
    else:
        good = np.isin(np.arange(count) + (0 not in selected), selected)
        if good.sum() != len(selected):
            return
    if spectra.values.shape[1] == count:
        spectra.good_band = good
    elif spectra.wavelength is not None and spectra.values.shape[1] == good.sum():
        spectra.wavelength = spectra.wavelength[good]
        spectra.fwhm = None if spectra.fwhm is None else spectra.fwhm[good]


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | list[str]]]:
    """A struct's fields become `name.field`, and a cell array's matrices `name1`, `name2`, ..."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = {field: value[field].item() for field in value.dtype.names}
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flatten(f"{name}.{field}" if name else field, inner)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.kind == "U":
        yield name, [str(text).strip() for text in value.flat]
    elif value.dtype.kind in "fiu":
        padded_text = value.dtype.itemsize <= 2 and value.ndim == 2 and "name" in name.lower()
        yield name, ["".join(map(chr, row)).strip() for row in np.abs(value)] if padded_text else value
    elif value.dtype == object:
        if all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in value.flat):
            yield name, ["".join(cell.flat).strip() for cell in value.flat]
        else:
            for number, cell in enumerate(value.flat, 1):
                yield from _flatten(f"{name}{number}", cell)
