"""The file in which GDAL and QGIS look for the names that a format has no place for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from scene_unmix.io.text import printable

Names = tuple[Sequence[str], Sequence[tuple[str, str]]]  # of the bands; and of the codes, with their colours


def write_sidecar(path: Path, rasters: Mapping[str, Names]) -> None:
    """`rasters` are the file's, by name. GDAL opens a lone one as the file itself."""
    root = Element("PAMDataset")
    for name, names in rasters.items():
        if len(rasters) == 1:
            _add_bands(root, names)
        if name:
            _add_bands(SubElement(SubElement(root, "Subdataset", name=name), "PAMDataset"), names)
    ElementTree(root).write(path.with_name(f"{path.name}.aux.xml"), "utf-8")


def _add_bands(raster: Element, names: Names) -> None:
    for number, label in enumerate(names[0], 1):
        band = SubElement(raster, "PAMRasterBand", band=str(number))
        SubElement(band, "Description").text = printable(label)
        if names[1]:
            listed = SubElement(band, "CategoryNames")
            for category, _ in names[1]:
                SubElement(listed, "Category").text = category
