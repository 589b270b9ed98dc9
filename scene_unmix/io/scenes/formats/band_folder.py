"""A scene that is one file a band: a folder as Landsat, Sentinel-2 or HLS deliver it, or a list of files."""

import fnmatch
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.products.spelling import BEFORE_BAND
from scene_unmix.io.products.table import COMMON
from scene_unmix.io.scenes.arrays.cubes import StackedCube
from scene_unmix.io.scenes.arrays.planes import band_order
from scene_unmix.io.scenes.formats import landsat, sentinel
from scene_unmix.io.scenes.formats.layer_files import LayerFile, Opener, on_grid
from scene_unmix.io.scenes.meaning import quality
from scene_unmix.io.scenes.product import Product, Request
from scene_unmix.io.sensors import band_key, sensor_of_id
from scene_unmix.io.wavelengths import from_band_names

_IMAGES = (".tif", ".tiff", ".jp2", ".img", ".bsq", ".bil", ".dat", ".vrt")
_MAX_FILES = 2000
# A band's name with no word of the product's before it, and no resolution after it
_BARE_NAME = rf"(({BEFORE_BAND})_)?b(and)?\d+[an]?|(?!.*_b(and)?\d)[a-z_]+\d*"
_RESOLUTION = r"[_.-]\d+m(?![a-z])"


def _label(stem: str) -> str | None:
    """The last words of a file's name that name a band or a quality layer."""
    words = re.findall(r"[^\W_]+", stem)
    for end in range(len(words), 0, -1):
        for text in ("_".join(words[start:end]) for start in range(max(end - 3, 0), end)):
            if re.fullmatch(r"(?i)st_b\d+|b6_vcid_\d", text):  # Landsat's thermal bands
                return None
            if quality.is_quality_layer(text) or (band_key(text) and re.fullmatch(_BARE_NAME, text.lower())):
                return text
    return None


def matching_files(pattern: Location) -> list[Location]:
    """The images that a name with * or ? stands for, in the order of their bands."""
    if not re.search(r"[*?]", pattern.name) or pattern.is_file() or pattern.is_dir():
        return []
    files = _images(pattern.parent, fnmatch.filter(pattern.parent.names(), pattern.name))
    labels = {file: _label(file.stem) or file.stem for file in files}
    order = band_order(list(labels.values()))
    return sorted(files, key=lambda file: order.index(labels[file]))


def _images(folder: Location, names: list[str]) -> list[Location]:
    return [folder.child(name) for name in names if name.lower().endswith(_IMAGES) and name[0] != "."]


def open_band_folder(
    folder: Location, request: Request, opener: Opener, names: list[str] | None = None
) -> Product | None:
    """The images of a folder, or those of them in `names`; None if there are fewer than two."""
    files = _images(folder, folder.names() if names is None else names)
    if len(files) < 2 and names is None:
        files = sentinel.band_files(folder)
    return open_band_files(files, request, opener, folder) if len(files) > 1 else None


def open_band_files(
    files: Sequence[Location], request: Request, opener: Opener, folder: Location | None = None
) -> Product:
    """The files of a list stay in its order; those of a `folder` are put in the order of their bands."""
    if not 0 < len(files) <= _MAX_FILES:
        raise InputError(f"A scene is 1 to {_MAX_FILES} files of one band each, not {len(files)}")
    others = [] if request.band_count == len(files) else _strangers(files, chosen=folder is None)
    layers = _finest([_open_layer(file, opener, folder) for file in files if file not in others], folder)
    bands = [layer for layer in layers if not quality.is_quality_layer(layer.label)]
    if not bands:
        raise InputError(f"{folder or 'The list'} holds only quality layers; add the bands' files")
    if folder:
        order = band_order([layer.label for layer in bands])
        bands.sort(key=lambda layer: order.index(layer.label))
    finest = max(bands, key=lambda layer: np.prod(layer.size))
    product = _stack(bands, finest, request)
    product.leave_out([file.name for file in others])
    for layer in layers:
        product.files += layer.product.files
        if quality.is_quality_layer(layer.label):
            product.layers.append((layer.label, on_grid(layer, finest), {}))
    product.labels["band_files"] = " ".join(
        [*(layer.file.name for layer in bands), folder.name if folder else ""]
    )
    sentinel.read_metadata(product, bands[0].file, request)
    landsat.read_metadata(product, bands[0].file)
    return product


def _strangers(files: Sequence[Location], chosen: bool) -> list[Location]:
    """The previews, angles and masks that lie beside the bands. `chosen` files were named by the user."""
    labels = {file: _label(file.stem) for file in files}
    if sum(band_key(label) is not None for label in labels.values()) > 1:
        return [file for file in files if not labels[file] or (not chosen and _is_pan(file))]
    forms = {file: re.sub(r"[\d.]+", "0", file.stem) for file in files}
    usual, count = Counter(forms.values()).most_common(1)[0]
    if chosen or count < 3 or 2 * count <= len(files):
        return []
    return [file for file in files if forms[file] != usual and not labels[file]]


def _is_pan(file: Location) -> bool:
    """A panchromatic band adds nothing to the others, and would bring them all to its finer grid."""
    band = (sensor_of_id(file.name) or COMMON).band(_label(file.stem))
    return band is not None and "pan" in (band.name, *band.aliases)


def _open_layer(file: Location, opener: Opener, folder: Location | None) -> LayerFile:
    product = opener(file, Request())
    if (count := product.cube.layout.shape[2]) != 1:
        where = f"{folder} is a folder, and {file.name} in it" if folder else f"{file}, one of several files,"
        raise InputError(f"{where} has {count} bands; name one scene's file, or only files of one band each")
    own = (product.band_names or [""])[0]
    return LayerFile(file, _label(file.stem) or (own if band_key(own) else file.stem), product)


def _finest(layers: list[LayerFile], folder: Location | None) -> list[LayerFile]:
    """Each band once, at its best resolution. Files that differ by more than that are of several scenes."""
    best: dict[str, LayerFile] = {}
    for layer in layers:
        other = best.setdefault(key := band_key(layer.label) or layer.label.lower(), layer)
        stems = {re.sub(_RESOLUTION, "", item.file.stem) for item in (layer, other)}
        if layer is not other and (len(stems) > 1 or layer.size == other.size):
            raise InputError(
                f"{folder or 'The list'} holds band {layer.label} twice, as {other.file.name} and "
                f"{layer.file.name}; name the files of one scene, with a pattern such as 'folder/*20230601*'"
            )
        best[key] = max(other, layer, key=lambda item: item.size)
    return list(best.values())


def _stack(bands: list[LayerFile], finest: LayerFile, request: Request) -> Product:
    parts = [layer.product for layer in bands]
    cube = StackedCube(tuple(on_grid(layer, finest) for layer in bands))
    stored = np.result_type(*(part.stored_type for part in parts)).name
    product = Product(cube, "band files", stored_type=stored, coords=finest.product.coords)
    product.geometry, product.labels, product.units = finest.product.geometry, parts[0].labels, parts[0].units
    product.band_names = names = [layer.label for layer in bands]
    product.fill = tuple(dict.fromkeys(fill for part in parts for fill in part.fill))
    product.masks = [
        replace(mask, cube=on_grid(layer, finest, mask.cube))
        for layer in bands
        for mask in layer.product.masks
    ]
    if len({part.scale is None for part in parts}) > 1:
        raise InputError(f"Only some of the files of {', '.join(names)} state a scale; store them all alike")
    gain, offset = (
        [np.ravel(getattr(part, term))[0] / (part.scale or 1) for part in parts]
        for term in ("gain", "offset")
    )
    product.set_packing(gain, offset)
    if parts[0].scale is None:
        product.doubt_scale()
    if request.band_count is None:
        centres, widths = ([getattr(part, term) for part in parts] for term in ("wavelength", "fwhm"))
        if all(centre is not None for centre in centres):
            product.wavelength = np.concatenate(centres)
            product.fwhm = None if any(width is None for width in widths) else np.concatenate(widths)
        else:
            product.wavelength = from_band_names(names)
    if not any(map(band_key, names)):
        product.notes.append(f"The bands are the files {', '.join(names)}, in that order.")
    if coarse := [layer.label for layer in bands if layer.size != finest.size]:
        product.warn(
            f"The coarser bands {', '.join(coarse)} are brought to the grid of {finest.label}, each pixel "
            "taking the value of the one that it lies in."
        )
    return product
