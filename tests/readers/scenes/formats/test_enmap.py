import shutil

import numpy as np
import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import STORED, WAVELENGTHS, assert_reads, with_gaps, write_tiff

CLOUD = STORED[..., 0] > 8000
EXPECTED = with_gaps(np.s_[..., 3], cube=STORED * np.array([1, 2, 1, 1, 1]) / 1e4 + 0.01)


def metadata(wavelengths):
    bands = "".join(
        f'<bandID number="{number}"><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand>'
        f"<FWHMOfBand>6.5</FWHMOfBand><GainOfBand>{2e-4 if number == 2 else 1e-4}</GainOfBand>"
        "<OffsetOfBand>0.01</OffsetOfBand></bandID>"
        for number, centre in enumerate(wavelengths, 1)
    )
    return f"<level_X><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"


@pytest.fixture
def part(tmp_path):
    def path(name):
        return tmp_path / "product" / f"ENMAP01-____L2A-DT01_V01-{name}"

    (tmp_path / "product").mkdir()
    stored = STORED.astype("int16")
    stored[..., 3] = -32768
    write_tiff(path("SPECTRAL_IMAGE.TIF"), stored)
    write_tiff(path("QL_QUALITY_CLOUD.TIF"), CLOUD[..., None].astype("uint8"))
    path("METADATA.XML").write_text(metadata(WAVELENGTHS))
    return path


def test_any_part_of_the_product_may_be_named(tmp_path, part):
    archive = shutil.make_archive(tmp_path / "download", "zip", tmp_path, "product")
    for source in (part("SPECTRAL_IMAGE.TIF"), part("METADATA.XML"), tmp_path / "product", archive):
        scene = open_scene(source)
        assert_reads(scene, with_gaps(CLOUD, cube=EXPECTED))
        assert scene.wavelength.values.tolist() == WAVELENGTHS and scene.fwhm.values[0] == 6.5
        assert (scene.format, scene.scale_known, scene.geometry) == ("enmap", 1, "map")
    assert_reads(open_scene(archive, quality="none"), EXPECTED)


def test_broken_products(part):
    for text, message in ((metadata([400, 500]), "2 bands"), ("<level_X>", "not valid")):
        part("METADATA.XML").write_text(text)
        with pytest.raises(InputError, match=message):
            open_scene(part("SPECTRAL_IMAGE.TIF"))
    part("SPECTRAL_IMAGE.TIF").write_bytes(b"")
    with pytest.raises(InputError, match="empty"):
        open_scene(part("METADATA.XML"))


def test_desis(tmp_path):
    def part(name):
        return tmp_path / f"DESIS-HSI-L2A-DT01_001-V0210-{name}"

    bands = "".join(
        f"<band><bandNumber>{number}</bandNumber><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand>"
        "<wavelengthWidthOfBand>3.5</wavelengthWidthOfBand><gainOfBand>0.0001</gainOfBand></band>"
        for number, centre in enumerate(WAVELENGTHS, 1)
    )
    part("METADATA.xml").write_text(
        f"<hsi_doc><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></hsi_doc>"
    )
    flags = np.zeros((7, 9, 10), "uint8")
    flags[..., 1], flags[..., 5] = ~CLOUD, CLOUD
    write_tiff(part("QL_QUALITY-2.tif"), flags)
    for source in (
        write_tiff(part("SPECTRAL_IMAGE.tif"), STORED.astype("int16")),
        part("METADATA.xml"),
        tmp_path,
    ):
        scene = open_scene(source)
        assert_reads(scene, with_gaps(CLOUD, cube=STORED / 1e4))
        assert scene.wavelength.values.tolist() == WAVELENGTHS and scene.fwhm[0] == 3.5
