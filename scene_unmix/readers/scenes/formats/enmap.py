"""EnMAP and DESIS products: SPECTRAL_IMAGE with its METADATA.XML, in a folder or in an archive."""

import re
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from zipfile import ZipFile

import numpy as np

from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.readers.envi_header import find_header, read_header
from scene_unmix.readers.scenes.formats.envi import open_envi
from scene_unmix.readers.scenes.formats.geotiff import open_geotiff
from scene_unmix.readers.scenes.product import Mask, Product, Request
from scene_unmix.readers.tables.cells import decode_text
from scene_unmix.readers.wavelengths import to_nanometres

_MAX_XML_BYTES = 64 * 2**20  # EnMAP's, the largest, has about 4 MB.

_IMAGE = re.compile(r"(.*)SPECTRAL_IMAGE(_COG)?\.(TIFF?|BSQ|BIL|BIP|JP2)", re.IGNORECASE)
ENMAP_PART = re.compile(r"(.*)(SPECTRAL_IMAGE(_COG)?\.\w+|METADATA\.XML)", re.IGNORECASE)
_FLAGS = {flag: f"QL_QUALITY_{flag.upper()}" for flag in ("cloud", "cloudshadow", "cirrus", "haze", "snow")}
# DESIS has them as the bands of one file, with land and water apart.
_DESIS_FLAGS = {"cloud": (5, 6), "cloudshadow": (0,), "haze": (3, 4), "snow": (2,), "water": (7,)}


@dataclass(frozen=True)
class _Folder:
    place: Location
    names: list[str]
    archive: ZipFile | None = None  # if `place` is one

    def find(self, pattern: str) -> str | None:
        return next((name for name in self.names if re.fullmatch(pattern, name, re.IGNORECASE)), None)

    def size(self, name: str) -> int:
        return self.archive.getinfo(name).file_size if self.archive else self.place.child(name).size()

    def open_image(self, name: str, request: Request) -> Product:
        if self.archive:
            return open_geotiff(self.place, request, member=name)
        file = self.place.child(name)
        header = find_header(file)
        if file.suffix in (".bsq", ".bil", ".bip") and header:
            return open_envi(file, read_header(header), request)
        return open_geotiff(file, request, read_header(header) if header else None)


def open_enmap(place: Location, request: Request, archive: ZipFile | None = None) -> Product | None:
    """Open a product by its folder, zip (with its `archive`), image or metadata; None if it is no product."""
    prefix = None
    if archive:
        folder = _Folder(place, archive.namelist(), archive)
    elif part := ENMAP_PART.fullmatch(place.name):
        prefix, beside = part[1], place.parent
        guesses = [place.name, f"{prefix}METADATA.XML", f"{prefix}SPECTRAL_IMAGE.TIF"]
        guesses += [f"{prefix}{name}" for name in ("METADATA.xml", "SPECTRAL_IMAGE.tif", "QL_QUALITY-2.tif")]
        folder = _Folder(beside, beside.names() or [n for n in guesses if beside.child(n).is_file()])
    else:
        names = place.names()
        if len(names) == 1 and place.child(names[0]).is_dir():  # As an archive unpacks
            return open_enmap(place.child(names[0]), request)
        folder = _Folder(place, names)
    images = [
        match
        for name in folder.names
        if (match := _IMAGE.fullmatch(name))
        and prefix in (None, match[1])
        and not PurePosixPath(name).name.startswith("._")
    ]
    images = [match for match in images if match[0] == place.name] or images
    if not images and place.suffix == ".xml":
        raise InputError(f"{place} is only metadata, and no {prefix}SPECTRAL_IMAGE file lies beside it")
    if len(images) > 1:
        raise InputError(f"{place} holds {len(images)} images; name one, such as {images[0][0]}")
    return _open_product(folder, images[0][0], re.escape(images[0][1]), request) if images else None


def read_xml(name: str, stream: IO[bytes]) -> Element:
    """The root, with every tag in lower case and without its namespace."""
    if not (raw := stream.read(_MAX_XML_BYTES + 1)):
        raise InputError(f"{name} is empty (0 bytes); download it again")
    if len(raw) > _MAX_XML_BYTES:
        raise InputError(f"{name} is over {_MAX_XML_BYTES >> 20} MB, too large for a product's metadata")
    try:
        root = ElementTree.fromstring(decode_text(raw).strip("\ufeff \t\r\n"))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{name} is not valid XML ({error}); download it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def _open_product(folder: _Folder, image: str, prefix: str, request: Request) -> Product:
    if folder.size(image) == 0:
        raise InputError(f"The image {image} in {folder.place} is empty (0 bytes); download it again")
    product = folder.open_image(image, request)
    product.format, product.geometry = "desis" if "DESIS" in image.upper() else "enmap", "map"
    if metadata := folder.find(prefix + r"METADATA\.XML"):
        file = folder.place.child(metadata)
        with folder.archive.open(metadata) if folder.archive else file.open() as stream:
            _apply_metadata(product, read_xml(metadata, stream), metadata)
        product.files += [] if folder.archive else [file]
    elif product.wavelength is None:
        product.notes.guess(
            "no_wavelengths", "The image has no METADATA.XML beside it, so its wavelengths are unknown."
        )

    files: dict[str, tuple[str | None, tuple[int, ...]]] = {
        flag: (folder.find(rf"{prefix}{part}(_COG)?\.TIFF?"), (0,)) for flag, part in _FLAGS.items()
    }
    if joint := folder.find(rf"{prefix}QL_QUALITY-2(_COG)?\.TIFF?"):
        files = {flag: (joint, bands) for flag, bands in _DESIS_FLAGS.items()}
    present = {flag: (name, bands) for flag, (name, bands) in files.items() if name and folder.size(name)}
    if "cloud" not in present and request.quality is None and not request.has_mask:
        product.notes.info(
            "no_quality_layer",
            "No QL_QUALITY file of clouds lies beside the image, so they are not left out.",
        )
    for flag in product.choose_flags(request, list(present), default=("cloud",)):
        name, bands = present[flag]
        layer = folder.open_image(name, Request(plane=True))
        if layer.size != product.size or layer.band_count <= max(bands):
            raise InputError(f"{name} has another size than the image; crop it too, or use --quality none")
        product.masks.append(Mask(layer.cube, bands))
        product.files += layer.files
    return product


def _apply_metadata(product: Product, root: Element, name: str) -> None:
    try:
        listed = root.findall("specific/bandcharacterisation/*")
        bands = [band for band in listed if band.tag in ("bandid", "band")]
        bands.sort(key=lambda band: int(band.get("number") or band.findtext("bandnumber") or 0))

        def column(*tags: str, default: str = "") -> np.ndarray:
            texts = (next((band.findtext(t) for t in tags if band.findtext(t)), default) for band in bands)
            return np.array(list(texts), float)

        centres = column("wavelengthcenterofband")
        widths = column("fwhmofband", "wavelengthwidthofband", default="0")
        gain, offset = column("gainofband", default="0.0001"), column("offsetofband", default="0")
        background = float(root.findtext(".//backgroundvalue") or 0)
    except ValueError as error:
        raise InputError(f"{name} is not valid metadata ({error}); download it again") from None
    if len(bands) != (count := product.band_count):
        raise InputError(
            f"{name} describes {len(bands)} bands, but the image has {count}; they do not belong together"
        )
    product.wavelength, product.fwhm = to_nanometres(centres, "nm", widths)
    product.labels["start_time"] = root.findtext(".//temporalcoverage/starttime")
    product.gain, product.offset = 1.0, 0.0
    product.set_packing(gain, offset)
    product.fill += (-32768.0, background) if background else (-32768.0,)
    if (root.findtext(".//processinglevel") or root.findtext("base/level") or "").startswith("L1"):
        product.doubt_scale()
        product.units = "mW cm-2 sr-1 um-1" if product.format == "desis" else "W m-2 sr-1 nm-1"
