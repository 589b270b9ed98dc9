import numpy as np
import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    WAVELENGTHS,
    assert_reads,
    envi_header,
    with_gaps,
    write_tiff,
)

LISTED = "{" + ", ".join(map(str, WAVELENGTHS)) + "}"


@pytest.mark.parametrize(
    "tag",
    [
        lambda raster, band, nm: raster.update_tags(band, wavelength=nm, wavelength_units="Nanometers"),
        lambda raster, band, nm: raster.update_tags(band, WAVELENGTH=nm / 1000),
        lambda raster, band, nm: raster.update_tags(band, ns="ENVI", wavelength=nm),
        lambda raster, band, nm: raster.update_tags(band, **{"Center Wavelength (nm)": f"{nm}nm"}),
        lambda raster, band, nm: raster.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=nm / 1000),
        lambda raster, band, nm: raster.set_band_description(band, f"band {band} ({nm} Nanometers)"),
        lambda raster, band, nm: raster.update_tags(wavelength=LISTED),
    ],
)
def test_wavelengths_scale_and_no_data(tmp_path, tag):
    def edit(raster):
        raster.scales = [1e-4] * 5
        for band, centre in enumerate(WAVELENGTHS, 1):
            tag(raster, band, centre)

    stored = STORED.astype("int16")
    stored[..., 2] = -1
    scene = open_scene(write_tiff(tmp_path / "a.tif", stored, edit, nodata=-1, compress="deflate"))
    assert_reads(scene, with_gaps(np.s_[..., 2]))
    assert scene.wavelength.values.tolist() == WAVELENGTHS and scene.scale_known
    assert (scene.x.values[0], scene.y.values[0], scene.geometry) == (366030, 5809950, "map")


def test_a_header_beside_it(tmp_path):
    path = write_tiff(tmp_path / "a.tif", STORED.astype("int16"))
    extra = f"wavelength = {LISTED}\nreflectance scale factor = 10000\n"
    (tmp_path / "a.hdr").write_text(
        envi_header(dtype="<i2", interleave="tif", extra=extra + "file type = TIFF")
    )
    for source in (path, tmp_path / "a.hdr"):
        assert_reads(open_scene(source), CUBE)
        assert open_scene(source).wavelength.values.tolist() == WAVELENGTHS
    (tmp_path / "a.hdr").write_text(envi_header((70, 90, 5), extra=extra))
    assert_reads(open_scene(path), STORED)


def test_an_internal_mask(tmp_path):
    valid = CUBE[..., 0] > 0.3
    assert_reads(
        open_scene(write_tiff(tmp_path / "a.tif", edit=lambda r: r.write_mask(valid))), with_gaps(~valid)
    )


@pytest.mark.parametrize("profile", [{}, {"interleave": "band", "tiled": True, "compress": "lzw"}])
def test_truncation_is_seen_on_opening(tmp_path, profile):
    path = write_tiff(tmp_path / "a.tif", np.tile(CUBE, (9, 9, 1)), **profile)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match=r"truncated|cut short"):
        open_scene(path)
