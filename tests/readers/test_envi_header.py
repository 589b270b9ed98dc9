import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.envi_header import find_header, read_header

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
