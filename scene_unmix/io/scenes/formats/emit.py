"""EMIT L2A reflectance in sensor geometry, with its mask file and its lookup table."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo import georef
from scene_unmix.io.geo.lookup import LOOKUP, lookup_coord
from scene_unmix.io.scenes.arrays.entries import Entries, listing
from scene_unmix.io.scenes.formats.hdf import hdf_entries, open_hdf
from scene_unmix.io.scenes.meaning.labelled import describe
from scene_unmix.io.scenes.product import Mask, Product, Request

_WATER_VAPOUR = -0.01  # Stands in the bands where no reflectance was retrieved.
_DEFAULT_FLAGS = ("cloud", "cirrus", "spacecraft", "dilated-cloud", "spectf-cloud")
_SWATH = ("downtrack", "crosstrack")


def is_emit(entries: Entries, attrs: Mapping[str, Any]) -> bool:
    in_swath = any(entry.dims[:2] == _SWATH for entry in entries.values())
    return "location/glt_x" in entries or (
        in_swath and "EMIT" in f"{attrs.get('sensor')} {attrs.get('title')}"
    )


def open_emit(file: Location, entries: Entries, attrs: Mapping[str, Any], request: Request) -> Product:
    if request.plane and "mask" in entries:
        product = Product(entries["mask"].cube((0, 1, 2)), "emit")
        _add_flags(product, entries, request)
        return product
    variable = request.variable or next(
        (name for name in ("reflectance", "radiance") if name in entries), None
    )
    if variable is None:
        raise InputError(
            f"{file} is an EMIT file without reflectance: it has {listing(entries)}; "
            "name the granule's EMIT_L2A_RFL file instead"
        )
    # The file's own transform and CRS describe the lookup table's grid, not the cube's.
    product = describe(entries, {"geometry": "sensor"}, replace(request, variable=variable), "emit", file)
    product.labels["start_time"] = attrs.get("time_coverage_start")
    if variable == "reflectance":
        product.scale = product.scale or 1.0
        product.fill += (-9999.0, _WATER_VAPOUR)
    if product.wavelength is None and request.band_count is None:
        product.notes.append("The file has lost its sensor_band_parameters group, and so its wavelengths.")
    _add_lookup(product, entries, attrs)
    _add_mask_file(product, file, request)
    return product


def _add_lookup(product: Product, entries: Entries, attrs: Mapping[str, Any]) -> None:
    if not {"location/glt_x", "location/glt_y"} <= entries.keys() or "geotransform" not in attrs:
        product.notes.append("The file has no lookup table, so results stay in sensor geometry.")
        return
    rows, cols = (np.nan_to_num(entries[f"location/glt_{axis}"].load()).clip(0) for axis in "yx")
    shape = product.cube.layout.shape
    if rows.max() > shape[0] or cols.max() > shape[1]:
        product.warn("The lookup table belongs to a larger scene than this crop, and is not used.")
        return
    wkt = georef.to_wkt(attrs.get("spatial_ref", 4326))
    product.coords[LOOKUP] = lookup_coord(rows, cols, wkt, tuple(attrs["geotransform"]))
    product.coords |= georef.position_coords(shape)


def _mask_files(file: Location) -> list[Location]:
    """The masks of the same time stamp, newest version first. Newer names have no orbit and scene."""
    guess = file.name.replace("_RFL_", "_MASK_")
    stamp = re.search(r"\d{8}T\d{6}", file.name, re.IGNORECASE)
    pattern = rf"EMIT_L2A_MASK_(\d+_)?{stamp[0]}.*\.nc" if stamp else re.escape(guess)
    names = {name for name in file.parent.names() if re.fullmatch(pattern, name, re.IGNORECASE)}
    if file.parent.child(guess).is_file():  # A web server may list nothing.
        names.add(guess)

    def rank(name: str) -> tuple[int, bool, str]:
        version = re.search(r"_MASK_(\d+)_", name)
        return int(version[1]) if version else 0, name == guess, name

    return [file.parent.child(name) for name in sorted(names - {file.name}, key=rank, reverse=True)]


def _add_mask_file(product: Product, file: Location, request: Request) -> None:
    if request.quality == ("none",):
        return
    masks = _mask_files(file)
    for mask in masks:
        try:
            with open_hdf(mask) as root:
                entries = hdf_entries(mask, root)
                if entries["mask"].shape[:2] != product.cube.layout.shape[:2]:
                    continue
                _add_flags(product, entries, request)
        except (OSError, KeyError) as error:
            raise InputError(
                f"Cannot use the mask {mask} ({error}); replace it, or use --quality none"
            ) from None
        product.files.append(mask)
        product.notes.append(f"The flags are those of {mask.name}.")
        return
    if not request.has_mask:
        product.choose_flags(request, [], _DEFAULT_FLAGS)
        cause = (
            f"{masks[0].name} has another size" if masks else "No EMIT_L2A_MASK file lies beside the scene"
        )
        product.warn(
            f"{cause}, so clouds are not left out; give the mask with --mask, or use --quality none."
        )


def _add_flags(product: Product, entries: Entries, request: Request) -> None:
    names = [str(name).lower() for name in entries["sensor_band_parameters/mask_bands"].load()]
    flags = {
        "-".join(name.removesuffix("flag").replace("_", " ").split()): band
        for band, name in enumerate(names)
        if name.endswith("flag")
    }
    chosen = product.choose_flags(request, list(flags), _DEFAULT_FLAGS)
    product.masks.append(Mask(entries["mask"].cube((0, 1, 2)), tuple(flags[flag] for flag in chosen)))
