import pytest
import rasterio

from scene_unmix.errors import InputError
from scene_unmix.geo.crs import same_crs, to_wkt
from scene_unmix.geo.grid import Grid
from scene_unmix.readers.envi_header import find_header, map_info_lines, read_header, read_map_info
from tests.readers.scene_files import write_envi

TEXT = """ENVI
description = {
  Gain = 2, caf\xe9 {nested}; done}
; samples = 99
Samples   = 3 ; across
LINES=2
sensor type =
default bands = {}
Wavelength  Units = Nanometers
wavelength =
{ 400.5,
; a comment, 5
  5.005D2 ,
 600, }
band names = {a b,
 c}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_ordinary_variants_read_alike(tmp_path, encoding, newline):
    (tmp_path / "a.hdr").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    header = read_header(tmp_path / "a.hdr")
    assert set(header) == {"description", "samples", "lines", "wavelength units", "wavelength", "band names"}
    assert (header.integer("samples"), header.integer("lines")) == (3, 2)
    assert header["description"] == "Gain = 2, caf\xe9 {nested}; done"
    assert header.numbers("wavelength", 3).tolist() == [400.5, 500.5, 600]
    assert header.strings("band names") == ["a b", "c"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ENVI\nbands = 2\nwavelength = {1, 2", "never closed"),
        ("ENVI\nbands = 2\nwavelength = {1, 2\nfwhm = {3, 4}", "never closed"),
        ("ENVI\nbands = 2\nbands = 3", "twice"),
        ("NROWS 5\nNCOLS 6", "not an ENVI header"),
    ],
)
def test_broken_headers_are_refused(tmp_path, text, message):
    (tmp_path / "a.hdr").write_text(text)
    with pytest.raises(InputError, match=message):
        read_header(tmp_path / "a.hdr")


def test_the_more_exact_header_wins(tmp_path):
    assert find_header(tmp_path / "a.img") is None
    (tmp_path / "a.HDR").touch()
    assert find_header(tmp_path / "a.img").name.lower() == "a.hdr"
    (tmp_path / "a.img.hdr").touch()
    assert find_header(tmp_path / "a.img").name == "a.img.hdr"


@pytest.mark.parametrize(
    ("crs", "name", "ending"),
    [
        ("EPSG:32633", "UTM", ", 33, North, WGS-84, units=Meters"),
        ("EPSG:32755", "UTM", ", 55, South, WGS-84, units=Meters"),
        ("EPSG:25832", "ETRS_1989_UTM_Zone_32N", ""),
        ("EPSG:4326", "Geographic Lat/Lon", ", WGS-84, units=Degrees"),
        ("OGC:CRS84", "Geographic Lat/Lon", ", WGS-84, units=Degrees"),
        ("ESRI:102003", "USA_Contiguous_Albers_Equal_Area_Conic", ""),
    ],
)
def test_written_map_info_is_read_back_here_and_by_gdal(tmp_path, crs, name, ending):
    transform = (10.0, 0.5, 0.0, 50.0, 0.0, -0.5)
    lines = map_info_lines(Grid.regular((7, 9), rasterio.Affine.from_gdal(*transform), to_wkt(crs)))
    assert lines[0] == f"map info = {{{name}, 1, 1, 10, 50, 0.5, 0.5{ending}}}"
    image = write_envi(tmp_path / "a.img", extra="\n".join(lines))
    wkt, found = read_map_info(read_header(tmp_path / "a.hdr"))
    assert same_crs(wkt, to_wkt(crs)) and found == transform
    with rasterio.open(image) as raster:
        assert same_crs(raster.crs.to_wkt(), to_wkt(crs)) and raster.transform.to_gdal() == transform
