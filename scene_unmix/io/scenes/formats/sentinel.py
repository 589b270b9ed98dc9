"""Sentinel-2's SAFE folders: where the bands lie, and what MTD_MSIL2A.xml says of their values."""

import re

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.products.entry import Convention
from scene_unmix.io.scenes.formats.xml_metadata import read_xml
from scene_unmix.io.scenes.product import Product, Request
from scene_unmix.io.sensors import SENSORS

_METADATA = ["MTD_MSIL2A.xml", "MTD_MSIL1C.xml", "product_metadata.xml"]
_INNER_FOLDERS = r"R\d+m|IMG_DATA|L(1C|2A)_\w+|GRANULE"
# Processing baselines. Sen2Cor on a user's machine writes the second, and lists any offsets that there are.
_FIRST_WITH_OFFSET, _UNOFFICIAL = 4.0, 99.99
_SENSOR = SENSORS["sentinel-2"]


def band_files(folder: Location) -> list[Location]:
    """The images of a SAFE folder, or of any folder on the way down to them; else none."""
    inner = [name for name in folder.names() if re.fullmatch(rf"{_INNER_FOLDERS}|.*\.SAFE", name)]
    files = []
    for child in map(folder.child, inner):
        images = [name for name in child.names() if re.fullmatch(r"[^.].*\.(jp2|tif)", name)]
        files += band_files(child) or [child.child(name) for name in images]
    return files


def read_metadata(product: Product, band_file: Location, request: Request) -> None:
    """Take the scale and offsets from the metadata beside the band's file, or at the top of its SAFE."""
    folder = band_file.parent
    while (file := folder.first_file(_METADATA)) is None and re.fullmatch(_INNER_FOLDERS, folder.name):
        folder = folder.parent
    product.labels["id"] = folder.name
    if file is None:
        return
    found: dict[str, dict[str | None, str]] = {}
    for element in read_xml(file.name, file.size(), lambda: file.read(0, file.size())).iter():
        found.setdefault(element.tag, {})[element.get("band_id")] = element.text or ""
    product.labels["start_time"] = found.get("product_start_time", {}).get(None)
    product.labels["spacecraft_name"] = found.get("spacecraft_name", {}).get(None)
    scales = found.get("boa_quantification_value") or found.get("quantification_value")
    scales = scales or found.get("l2a_boa_quantification_value")
    if scales is None and not file.name.startswith("MTD"):
        return
    product.labels["sensor"] = _SENSOR.name
    product.files.append(file)
    if "quantification_value" in found:
        product.warn("Level-1C is reflectance at the top of the atmosphere; a ground library needs Level-2A.")
    offsets = found.get("boa_add_offset") or found.get("radio_add_offset")
    bands = [band for band in map(_SENSOR.band, product.band_names or ()) if band]
    try:
        scale, baseline = (
            float((scales or {})[None]),
            float(found.get("processing_baseline", {None: "0"})[None]),
        )
        if offsets is None and not _FIRST_WITH_OFFSET <= baseline < _UNOFFICIAL:
            shifts = np.zeros(len(bands))
        else:
            shifts = np.array([(offsets or {})[str(_SENSOR.bands.index(band))] for band in bands], float)
        if not (0 < scale < np.inf and np.isfinite(shifts).all()):
            raise ValueError
    except (KeyError, ValueError):
        if request.calibrated:
            return
        raise InputError(
            f"{file} lacks the quantification value or a band's offset; fetch it again, or give "
            "--scene-scale and --scene-offset"
        ) from None
    shift = shifts[0] if len(set(shifts)) == 1 else shifts
    product.convention = Convention(file.name, "", scale, shift / scale, (0.0, 65535.0))
