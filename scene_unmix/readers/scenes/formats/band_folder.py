"""A scene that is one file a band, with its metadata, as Landsat, Sentinel-2 or HLS deliver it."""

import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scene_unmix.core.notes import Level
from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import same_crs
from scene_unmix.readers.conventions import BEFORE_BAND, COLLECTION_2, COMMON, PRODUCTS, Convention
from scene_unmix.readers.scenes.formats.enmap import read_xml
from scene_unmix.readers.scenes.product import Cube, Product, RegriddedCube, Request, StackedCube
from scene_unmix.readers.scenes.values import is_quality_layer, layer_in
from scene_unmix.readers.sensors import SENSORS, band_key, band_order, sensor_of_id
from scene_unmix.readers.tables.cells import decode_text
from scene_unmix.readers.wavelengths import from_band_names

_MAX_MTL_BYTES = 2**20  # Real ones have under 30 kB.

_SENTINEL_METADATA = ["MTD_MSIL2A.xml", "MTD_MSIL1C.xml", "product_metadata.xml"]
_INNER_FOLDERS = r"R\d+m|IMG_DATA|L(1C|2A)_\w+|GRANULE"
# Processing baselines. Sen2Cor on a user's machine writes the second, and lists any offsets that there are.
_FIRST_WITH_OFFSET, _UNOFFICIAL = 4.0, 99.99
_SENTINEL_2 = SENSORS["sentinel-2"]

Opener = Callable[[Location, Request], Product]

_IMAGES = (".tif", ".tiff", ".jp2", ".img", ".bsq", ".bil", ".dat", ".vrt")
_MAX_FILES = 2000
# A band's name with no word of the product's before it, and no resolution after it
_BARE_NAME = rf"(({BEFORE_BAND})_)?b(and)?\d+[an]?|(?!.*_b(and)?\d)[a-z_]+\d*"
_RESOLUTION = r"[_.-]\d+m(?![a-z])"


@dataclass(frozen=True)
class LayerFile:
    file: Location
    label: str  # The band's or quality layer's name, or else the file's
    product: Product


def open_band_folder(
    folder: Location, request: Request, opener: Opener, names: list[str] | None = None
) -> Product | None:
    """The images of a folder, or those of them in `names`; None if there are fewer than two."""
    files = _images(folder, folder.names() if names is None else names)
    if len(files) < 2 and names is None:
        files = _safe_images(folder)
    return open_band_files(files, request, opener, folder) if len(files) > 1 else None


def open_band_files(
    files: Sequence[Location], request: Request, opener: Opener, folder: Location | None = None
) -> Product:
    """The files of a list stay in its order; those of a `folder` are put in the order of their bands."""
    if len(files) == 1:
        return opener(files[0], request)
    if not 0 < len(files) <= _MAX_FILES:
        raise InputError(f"A scene is 1 to {_MAX_FILES} files of one band each, not {len(files)}")
    others = [] if request.band_count == len(files) else _strangers(files, chosen=folder is None)
    layers = _finest([_open_layer(file, opener, folder) for file in files if file not in others], folder)
    bands = [layer for layer in layers if not is_quality_layer(layer.label)]
    if not bands:
        raise InputError(f"{folder or 'The list'} holds only quality layers; add the bands' files")
    if folder:
        order = band_order([layer.label for layer in bands])
        bands.sort(key=lambda layer: order.index(layer.label))
    finest = max(bands, key=lambda layer: np.prod(layer.product.size))
    product = _stack(bands, finest, request)
    product.leave_out([file.name for file in others])
    for layer in layers:
        product.files += layer.product.files
        if is_quality_layer(layer.label):
            product.layers.append((layer.label, _on_grid(layer, finest), {}))
    product.labels["band_files"] = " ".join(
        [*(layer.file.name for layer in bands), folder.name if folder else ""]
    )
    _read_sentinel_metadata(product, bands[0].file, request)
    _read_landsat_metadata(product, bands[0].file)
    return product


def add_quality_file(product: Product, opener: Opener) -> None:
    """Find the quality layer that the provider keeps in a file of its own."""
    if product.layers or not product.files:
        return
    image = product.files[0]
    for pattern, path in (rule for kind in PRODUCTS for rule in kind.beside.items()):
        if found := re.fullmatch(pattern, image.stem):
            file = image.parent
            for step in (found.expand(path) + image.name[len(image.stem) :]).split("/"):
                file = file.parent if step == ".." else file.child(step)
            if file.is_file() and (name := layer_in(file.stem)):
                try:
                    layer = LayerFile(file, name, opener(file, Request()))
                    layer.product.notes.announce(Level.GUESS)
                    product.layers.append((name, _on_grid(layer, LayerFile(image, "", product)), {}))
                    product.files += layer.product.files
                except InputError as error:
                    product.notes.guess(
                        "unused_quality_layer", f"{error}. The quality layer {file.name} is not used."
                    )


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


def _safe_images(folder: Location) -> list[Location]:
    """The images of a SAFE folder, or of any folder on the way down to them; else none."""
    inner = [name for name in folder.names() if re.fullmatch(rf"{_INNER_FOLDERS}|.*\.SAFE", name)]
    files = []
    for child in map(folder.child, inner):
        images = [name for name in child.names() if re.fullmatch(r"[^.].*\.(jp2|tif)", name)]
        files += _safe_images(child) or [child.child(name) for name in images]
    return files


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


def _label(stem: str) -> str | None:
    """The last words of a file's name that name a band or a quality layer."""
    words = re.findall(r"[^\W_]+", stem)
    for end in range(len(words), 0, -1):
        for text in ("_".join(words[start:end]) for start in range(max(end - 3, 0), end)):
            if re.fullmatch(r"(?i)st_b\d+|b6_vcid_\d", text):  # Landsat's thermal bands
                return None
            if is_quality_layer(text) or (band_key(text) and re.fullmatch(_BARE_NAME, text.lower())):
                return text
    return None


def _is_pan(file: Location) -> bool:
    """A panchromatic band adds nothing to the others, and would bring them all to its finer grid."""
    band = (sensor_of_id(file.name) or COMMON).band(_label(file.stem))
    return band is not None and "pan" in (band.name, *band.aliases)


def _finest(layers: list[LayerFile], folder: Location | None) -> list[LayerFile]:
    """Each band once, at its best resolution. Files that differ by more than that are of several scenes."""
    best: dict[str, LayerFile] = {}
    for layer in layers:
        other = best.setdefault(key := band_key(layer.label) or layer.label.lower(), layer)
        stems = {re.sub(_RESOLUTION, "", item.file.stem) for item in (layer, other)}
        if layer is not other and (len(stems) > 1 or layer.product.size == other.product.size):
            raise InputError(
                f"{folder or 'The list'} holds band {layer.label} twice, as {other.file.name} and "
                f"{layer.file.name}; name the files of one scene, with a pattern such as 'folder/*20230601*'"
            )
        best[key] = max(other, layer, key=lambda item: item.product.size)
    return list(best.values())


def _open_layer(file: Location, opener: Opener, folder: Location | None) -> LayerFile:
    product = opener(file, Request())
    product.notes.announce(Level.GUESS)
    if (count := product.band_count) != 1:
        where = f"{folder} is a folder, and {file.name} in it" if folder else f"{file}, one of several files,"
        raise InputError(f"{where} has {count} bands; name one scene's file, or only files of one band each")
    own = (product.band_names or [""])[0]
    return LayerFile(file, _label(file.stem) or (own if band_key(own) else file.stem), product)


def _stack(bands: list[LayerFile], finest: LayerFile, request: Request) -> Product:
    parts = [layer.product for layer in bands]
    cube = StackedCube(tuple(_on_grid(layer, finest) for layer in bands))
    stored = np.result_type(*(part.stored_type for part in parts)).name
    product = Product(cube, "band files", stored_type=stored, coords=finest.product.coords)
    product.geometry, product.labels, product.units = finest.product.geometry, parts[0].labels, parts[0].units
    product.band_names = names = [layer.label for layer in bands]
    product.fill = tuple(dict.fromkeys(fill for part in parts for fill in part.fill))
    product.masks = [
        replace(mask, cube=_on_grid(layer, finest, mask.cube))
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
        product.notes.info("band_order", f"The bands are the files {', '.join(names)}, in that order.")
    if coarse := [layer.label for layer in bands if layer.product.size != finest.product.size]:
        product.notes.guess(
            "coarse_bands",
            f"The coarser bands {', '.join(coarse)} are brought to the grid of {finest.label}, each pixel "
            "taking the value of the one that it lies in.",
        )
    return product


def _on_grid(layer: LayerFile, finest: LayerFile, cube: Cube | None = None) -> Cube:
    """The layer's cube on the grid of `finest`, whose ground it must cover to within one of its pixels."""
    cube = cube or layer.product.cube
    own, target = layer.product.grid, finest.product.grid
    ours, theirs = own.transform, target.transform
    if same_crs(own.crs, target.crs):
        if own.shape == target.shape and (
            ours == theirs or (ours and theirs and np.allclose(ours[:6], theirs[:6], 1e-9, 0))
        ):
            return cube
        if ours and theirs and not (ours.b or ours.d or theirs.b or theirs.d):  # Neither is rotated.
            # Not by `Grid.places`, which rounds otherwise: these numbers are part of the cube's token.
            corner = (theirs.f - ours.f) / ours.e, (theirs.c - ours.c) / ours.a
            step = theirs.e / ours.e, theirs.a / ours.a
            overhang = np.add(corner, np.multiply(step, target.shape)) - own.shape
            if min(step) > 0 and np.abs([*corner, *overhang]).max() < 0.999:
                return RegriddedCube(cube, target.shape, corner, step)
    raise InputError(
        f"{layer.file.name} and {finest.file.name} do not cover the same ground in the same projection; "
        "name the files of one scene, or warp them to one grid"
    )


def _read_sentinel_metadata(product: Product, band_file: Location, request: Request) -> None:
    """Take the scale and offsets from the metadata beside the band's file, or at the top of its SAFE."""
    folder = band_file.parent
    while (file := folder.first_file(_SENTINEL_METADATA)) is None and re.fullmatch(
        _INNER_FOLDERS, folder.name
    ):
        folder = folder.parent
    product.labels["id"] = folder.name
    if file is None:
        return
    found: dict[str, dict[str | None, str]] = {}
    with file.open() as stream:
        for element in read_xml(file.name, stream).iter():
            found.setdefault(element.tag, {})[element.get("band_id")] = element.text or ""
    product.labels["start_time"] = found.get("product_start_time", {}).get(None)
    product.labels["spacecraft_name"] = found.get("spacecraft_name", {}).get(None)
    scales = found.get("boa_quantification_value") or found.get("quantification_value")
    scales = scales or found.get("l2a_boa_quantification_value")
    if scales is None and not file.name.startswith("MTD"):
        return
    product.labels["sensor"] = _SENTINEL_2.name
    product.files.append(file)
    if "quantification_value" in found:
        product.notes.guess(
            "top_of_atmosphere",
            "Level-1C is reflectance at the top of the atmosphere; a ground library needs Level-2A.",
        )
    offsets = found.get("boa_add_offset") or found.get("radio_add_offset")
    bands = [band for band in map(_SENTINEL_2.band, product.band_names or ()) if band]
    try:
        scale = float((scales or {})[None])
        baseline = float(found.get("processing_baseline", {None: "0"})[None])
        if offsets is None and not _FIRST_WITH_OFFSET <= baseline < _UNOFFICIAL:
            shifts = np.zeros(len(bands))
        else:
            shifts = np.array([(offsets or {})[str(_SENTINEL_2.bands.index(band))] for band in bands], float)
        if not (0 < scale < np.inf and np.isfinite(shifts).all()):
            raise ValueError
    except KeyError, ValueError:
        if request.calibrated:
            return
        raise InputError(
            f"{file} lacks the quantification value or a band's offset; fetch it again, or give "
            "--scene-scale and --scene-offset"
        ) from None
    shift = shifts[0] if len(set(shifts)) == 1 else shifts
    product.convention = Convention(file.name, "", scale, shift / scale, (0.0, 65535.0))


def _read_landsat_metadata(product: Product, band_file: Location) -> None:
    prefix = re.fullmatch(r"(?i)(.+?_)(sr_)?b\d+", band_file.stem)
    file = prefix and band_file.parent.first_file([f"{prefix[1]}MTL.{end}" for end in ("txt", "xml", "json")])
    if not file or not file.size():
        return
    text = decode_text(file.read(0, min(file.size(), _MAX_MTL_BYTES)))
    # A Level-2 file goes on to describe the Level-1 product that it was made from, so the first value counts.
    terms = dict(reversed(re.findall(r'([A-Z][A-Z_\d]+)"?[ \t]*[=:>][ \t]*"?([\w.:+-]+)', text)))
    level = terms.get("PROCESSING_LEVEL") or terms.get("DATA_TYPE") or terms.get("PRODUCT_TYPE", "")
    day = terms.get("DATE_ACQUIRED") or terms.get("ACQUISITION_DATE")
    labels = {
        "spacecraft_id": terms.get("SPACECRAFT_ID") if terms.get("SENSOR_ID") != "MSS" else None,
        "landsat_level": level,
        "start_time": day and f"{day}T{terms.get('SCENE_CENTER_TIME', '')}",
    }
    product.labels |= {key: value for key, value in labels.items() if value}
    if level in ("L2SP", "L2SR"):
        product.convention = replace(COLLECTION_2, name=file.name)
    product.files.append(file)
