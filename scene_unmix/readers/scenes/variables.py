"""The named arrays of a Zarr, NetCDF, HDF5 or MATLAB file or a Dataset, and which of them is the cube."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.product import Cube, Request
from scene_unmix.readers.scenes.reader import array_cube
from scene_unmix.readers.wavelengths import WAVELENGTH

_DIM_NAMES = {
    "y": r"y|rows?|lines?|lat|latitude|northing|down_?track|along_?track|scan_?lines?|height|number_of_lines",
    "x": r"x|cols?|columns?|samples?|lon|longitude|easting|a?cross_?track|width|pixels_per_line",
    "band": rf"bands?|channels?|spectral|spectrum|{WAVELENGTH}",
}
_SCENE_NAMES = (
    r"(surface_)?(reflectance|refl|rfl)(_data)?|rrs|rhos",
    r"radiance|scene|cube|hsi|data|img|image|y|v",
)


@dataclass(frozen=True)
class Entry:
    """One array, not yet read. `dims` is empty where the format does not name them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    cube: Callable[[tuple[int, ...]], Cube]  # Given the axes of y, x and band.
    dims: tuple[str, ...] = ()
    attrs: dict[str, Any] = field(default_factory=dict)
    is_coord: bool = False

    @property
    def rank(self) -> int:
        return sum(size > 1 for size in self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"


Entries = Mapping[str, Entry]


def variable_entry(variable: xr.Variable, is_coord: bool) -> Entry:
    attrs, encoding = as_json(variable.attrs), variable.encoding
    if "grid_mapping" in encoding:
        attrs.setdefault("grid_mapping", encoding["grid_mapping"])
    if encoding.get("scale_factor", 1) < 1:  # xarray has unpacked it already.
        attrs.setdefault("scale_known", 1)

    def cube(axes: tuple[int, ...]) -> Cube:
        # `.data` would load all of a variable that xarray opened without Dask.
        unread = variable.chunks is None and not variable._in_memory
        return array_cube((variable.chunk("auto") if unread else variable).data, axes)

    dims = tuple(map(str, variable.dims))
    return Entry(variable.shape, variable.dtype, variable.to_numpy, cube, dims, attrs, is_coord)


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def find_entries(entries: Entries, pattern: str, size: int | None = None) -> list[Entry]:
    """The numeric arrays whose name fits `pattern`, and that are lists of `size` values if that is given."""
    return [
        entry
        for name, entry in entries.items()
        if entry.numeric
        and re.fullmatch(pattern, leaf(name), re.IGNORECASE)
        and (size is None or (entry.rank <= 1 and np.prod(entry.shape) == size))
    ]


def as_json(value: Any) -> Any:
    """An attribute as JSON would hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    if hasattr(value, "to_gdal"):  # An affine transform
        return list(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    return value if value is None or isinstance(value, str | int | float) else str(value)


def numbers_in(value: Any) -> np.ndarray:
    """The numbers in an attribute, which may be text as in an ENVI header; none if it is something else."""
    if isinstance(value, str):
        value = re.sub(r"[{}\[\](),]", " ", value).split()
    try:
        return np.asarray([] if value is None else value, float).ravel()
    except TypeError, ValueError:
        return np.empty(0)


def decoded(entry: Entry, dims: Sequence[str] | None = None) -> xr.Variable:
    values, attrs = np.asarray(entry.load()), dict(entry.attrs)
    fill, gain, offset = (attrs.pop(key, None) for key in ("_FillValue", "scale_factor", "add_offset"))
    if fill is not None and values.dtype.kind == "f":
        values = np.where(values == fill, np.nan, values)
    if gain is not None or offset is not None:
        values = np.where(values == fill, np.nan, values * (gain or 1.0) + (offset or 0.0))
    for key in ("coordinates", "grid_mapping", "bounds", "missing_value"):
        attrs.pop(key, None)
    values = values.astype(object if values.dtype.kind in "UT" else values.dtype.newbyteorder("="))
    return xr.Variable(dims or [f"dim_{axis}" for axis in range(values.ndim)], values, attrs)


def list_arrays(entries: Entries) -> str:
    arrays = [f"{name} {entry.shape}" for name, entry in entries.items() if entry.rank > 1]
    return ", ".join(arrays[:12]) + ", ..." * (len(arrays) > 12) or "no image"


def choose_variable(entries: Entries, request: Request, where: object) -> str | None:
    """The array that holds the scene or the mask; None if the file has none of the right rank."""
    if request.variable is not None:
        found = [name for name in entries if name == request.variable.strip("/")]
        found = found or [name for name in entries if leaf(name) == request.variable]
        if len(found) != 1:
            raise InputError(
                f"{where} has no single variable '{request.variable}'; it has {list_arrays(entries)}"
            )
        return found[0]
    rank = 2 if request.plane else 3
    found = [
        name
        for name, entry in entries.items()
        if entry.numeric
        and not entry.is_coord
        and len(entry.shape) >= rank
        and (entry.rank <= 2 or rank == 3)
    ]
    for pattern in (r".*mask.*",) if request.plane else _SCENE_NAMES:
        preferred = [name for name in found if re.fullmatch(pattern, leaf(name), re.IGNORECASE)]
        if len(preferred) == 1:
            return preferred[0]
        if preferred:
            break
    if len(found) > 1:
        fix = "save the mask by itself" if request.plane else "choose one with --variable"
        raise InputError(
            f"{where} holds several arrays, {list_arrays({n: entries[n] for n in found})}; {fix}"
        )
    return found[0] if found else None


def dim_role(name: str) -> str | None:
    return next((role for role, pattern in _DIM_NAMES.items() if re.fullmatch(pattern, name.lower())), None)


def is_time(dim: str) -> bool:
    return bool(re.fullmatch(r"t|(.*_)?(time|date|datetime|year|month|day|season)s?", dim.lower()))


def find_axes(entry: Entry, request: Request, band_count: int | None, where: object) -> tuple[int, ...]:
    """The axes of y, x and band: by name, then by the number of wavelengths, then in that order."""
    shape = entry.shape
    if request.dims and len(request.dims) != len(shape):
        raise InputError(f"--dims names {len(request.dims)} axes, but {where} has the shape {shape}")
    if not request.dims:
        _refuse_series(entry, where)
    roles = [dim_role(name) for name in request.dims or entry.dims]
    axes = {role: axis for axis, role in reversed(list(enumerate(roles))) if role}
    if request.dims and len(axes) < 3:
        raise InputError(f"--dims must name y, x and band, as in band,y,x; not {','.join(request.dims)}")
    wanted = ["y", "x"] if request.plane else ["y", "x", "band"]
    axes = {role: axis for role, axis in axes.items() if role in wanted}
    free = [axis for axis in range(len(shape)) if axis not in axes.values()]
    for axis in [axis for axis in free if shape[axis] == 1]:
        if len(free) > len(wanted) - len(axes):
            free.remove(axis)
    if len(free) != len(wanted) - len(axes):
        described = dict(zip(entry.dims, shape, strict=True)) if entry.dims else shape
        raise InputError(
            f"{where} has the shape {described}, but it must have the axes {', '.join(wanted)} and no others"
        )
    if "band" in wanted and "band" not in axes:
        axes["band"] = ([axis for axis in free if shape[axis] == band_count] or free)[-1]
        free.remove(axes["band"])
    return tuple(axes[role] if role in axes else free.pop(0) for role in wanted)


def _refuse_series(entry: Entry, where: object) -> None:
    for dim, size in zip(entry.dims, entry.shape, strict=False):
        # A camera that scans has a time for each line, which is then the y axis.
        if is_time(dim) and size > 1 and {"y", "x"} <= set(map(dim_role, entry.dims)):
            raise InputError(
                f"{where} has {size} steps along '{dim}', and this takes one scene: pick a step, as with "
                f"data.isel({dim}=0). `run` and su.unmix take the whole series"
            )
