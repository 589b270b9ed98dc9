import json

import fsspec
import numpy as np
import pytest
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.convert import convert_scene
from scene_unmix.readers.scenes.reader import scene_identity
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    UTM,
    assert_reads,
    named_tiff,
    with_gaps,
    write_envi,
    write_tiff,
)

S2 = ["B02", "B04", "B8A", "B11", "B12"]
S2_CENTRES = [492.4, 664.6, 864.7, 1613.7, 2202.4]
LANDSAT_ID = "LC08_L2SP_193023_20230601_20230607_02_T1"
LANDSAT = np.round((CUBE + 0.2) / 2.75e-5).astype("uint16")
CLOUD = STORED[..., 0] > 8000


def dataset(names, cube=CUBE):
    return xr.Dataset({name: (("y", "x"), cube[..., band]) for band, name in enumerate(names)})


def notes(scene):
    return " ".join(scene.attrs.get("notes", ()))


def test_named_bands_get_their_wavelengths_from_any_container(tmp_path):
    dataset(S2).expand_dims(time=1).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for source in (
        tmp_path / "a.nc",
        dataset(S2).to_dataarray("band"),
        dataset(["blue", "red", "nir08", "swir16", "swir22"]).assign_attrs(platform="Sentinel-2A"),
        named_tiff(tmp_path / "a.tif", CUBE, S2),
        write_envi(tmp_path / "a.img", extra=f"band names = {{{', '.join(S2)}}}"),
        convert_scene(open_scene(dataset(S2)), tmp_path / "a.zarr"),
    ):
        scene = open_scene(source)
        assert_reads(scene, CUBE)
        assert scene.wavelength.values.tolist() == S2_CENTRES and scene.fwhm[-1] == 175
        assert scene.sensor == "sentinel-2" and len(scene.band_name) == 5


def test_a_dataset_loses_no_variable_in_silence():
    names = ["red", "rededge1", "rededge2", "rededge3", "blue"]
    scene = open_scene(dataset(names).assign(ndvi=lambda data: data.red))
    assert_reads(scene, CUBE)
    assert scene.band_name.values.tolist() == names and "left out: ndvi" in notes(scene)
    assert_reads(open_scene(dataset("edcba")), CUBE)
    assert_reads(open_scene(dataset(names), variable="blue,red"), CUBE[..., [4, 0]])


def test_datasets_that_differ_in_one_value_are_told_apart():
    first = np.full((40, 40, 5), 0.5, "float32")
    second = first.copy()
    second[9, 9] = 0.4
    for prepare in (xr.Dataset.copy, xr.Dataset.chunk):
        assert len({scene_identity(open_scene(prepare(dataset(S2, cube)))) for cube in (first, second)}) == 2


@pytest.mark.parametrize("source", [dataset(S2), dataset(S2).to_dataarray("band"), dataset(S2).B02])
def test_a_time_series_is_no_single_scene(source):
    with pytest.raises(InputError, match=r"isel\(time=0\). `run` and su.unmix take"):
        open_scene(source.expand_dims(time=3))


def test_the_sensor_is_asked_for_where_names_do_not_tell():
    names = ["B2", "B3", "B4", "B5", "B7"]
    assert "--sensor" in notes(open_scene(dataset(names)))
    assert open_scene(dataset(names), sensor="landsat-5").wavelength[0] == 570.6
    assert open_scene(dataset(names), sensor="landsat-9").wavelength[0] == 482
    unnamed = open_scene(CUBE[..., :4], sensor="S2")
    assert unnamed.wavelength[3] == 832.8 and "taken as B2, B3, B4, B8" in notes(unnamed)
    with pytest.raises(InputError, match="--wavelengths"):
        open_scene(CUBE, sensor="sentinel-2")
    assert "check the order" in notes(open_scene(dataset(S2), wavelengths=S2_CENTRES[::-1]))


def test_quality_and_thermal_layers_of_a_stack_are_no_bands(tmp_path):
    extra = np.dstack([np.where(CLOUD, 1 << 3, 1 << 6), STORED[..., 0]]).astype("uint16")
    names = ["SR_B2", "SR_B3", "SR_B4", "SR_B5", "SR_B6", "QA_PIXEL", "ST_B10"]
    path = named_tiff(tmp_path / "a.tif", np.dstack([LANDSAT, extra]), names)
    scene = open_scene(path)
    assert_reads(scene, with_gaps(CLOUD, cube=LANDSAT * 2.75e-5 - 0.2))
    assert "left out: ST_B10" in notes(scene) and not open_scene(path, quality="none").isnull().any()


@pytest.fixture
def landsat(tmp_path):
    layers = {f"SR_B{band + 2}": LANDSAT[..., band] for band in range(5)}
    layers |= {
        "QA_PIXEL": CLOUD.astype("uint16") << 3,
        "ST_B10": LANDSAT[..., 0],
        "QA_RADSAT": LANDSAT[..., 0],
    }
    for name, plane in layers.items():
        write_tiff(tmp_path / f"{LANDSAT_ID}_{name}.TIF", plane[..., None])
    (tmp_path / f"{LANDSAT_ID}_MTL.txt").write_text("GROUP = LANDSAT_METADATA_FILE")
    return tmp_path


def test_a_landsat_folder(landsat):
    expected = LANDSAT * 2.75e-5 - 0.2
    for source in (landsat, landsat / f"{LANDSAT_ID}_MTL.txt", landsat / "LC08*"):
        scene = open_scene(source)
        assert_reads(scene, with_gaps(CLOUD, cube=expected))
        assert scene.sensor == "landsat-8" and "ST_B10.TIF" in notes(scene)
    for source, wanted in (
        (sorted(landsat.glob("*SR_B*"), reverse=True), expected[..., ::-1]),
        (landsat / "*SR_B?.TIF", expected),
    ):
        scene = open_scene(source)
        assert_reads(scene, wanted)
        xr.testing.assert_equal(open_scene(scene.source, **json.loads(scene.open_options)), scene)


def test_a_folder_by_url(landsat):
    store = fsspec.filesystem("memory")
    store.put(str(landsat), "/landsat", recursive=True)
    try:
        assert_reads(open_scene("memory://landsat"), with_gaps(CLOUD, cube=LANDSAT * 2.75e-5 - 0.2))
    finally:
        store.rm("/landsat", recursive=True)


def test_files_of_another_scene_are_refused(landsat):
    other = write_tiff(landsat / f"{LANDSAT_ID.replace('0601', '0617')}_SR_B2.TIF", LANDSAT[..., :1])
    with pytest.raises(InputError, match="SR_B2 twice"):
        open_scene(landsat)
    other.unlink()
    write_tiff(landsat / f"{LANDSAT_ID}_SR_B7.TIF", LANDSAT[..., :1], transform=UTM @ UTM.translation(3, 0))
    with pytest.raises(InputError, match="same ground"):
        open_scene(landsat)


@pytest.mark.parametrize(
    "names",
    [
        ["x_1", "x_2", "x_9", "x_10", "x_11"],
        ["plot_450nm", "plot_550nm", "plot_950nm", "plot_1050nm", "plot_2000nm"],
        ["a_blue", "a_green", "a_red", "a_red_edge", "a_nir"],
        [f"2023-06-01_Sentinel-2_L2A_{band}_(Raw)" for band in S2],
    ],
)
def test_a_folder_is_put_in_the_order_of_its_bands(tmp_path, names):
    for band, name in enumerate(names):
        write_tiff(tmp_path / f"{name}.tif", CUBE[..., band : band + 1])
    write_tiff(tmp_path / "preview.tif", CUBE[..., :3])
    scene = open_scene(tmp_path)
    assert_reads(scene, CUBE)
    assert "left out: preview.tif" in notes(scene)
    assert ("wavelength" in scene.coords) == (names[0] != "x_1")


@pytest.mark.parametrize(("baseline", "added"), [("05.09", 1000), ("02.14", 0)])
def test_a_safe_folder_of_two_resolutions(tmp_path, baseline, added):
    safe, stored = tmp_path / "S2B_MSIL2A_20190601T101559.SAFE", np.tile(STORED, (2, 2, 1))
    coarse = stored[::2, ::2]
    files = {(band, 10): stored[..., i] + added for i, band in enumerate(S2[:2])}
    files |= {(band, 20): coarse[..., i] + added for i, band in enumerate(S2)}
    files["SCL", 20] = np.where(CLOUD, 9, 4)
    for (band, size), plane in files.items():
        folder = safe / f"GRANULE/L2A_T33UUU/IMG_DATA/R{size}m"
        folder.mkdir(parents=True, exist_ok=True)
        name = folder / f"T33UUU_20190601T101559_{band}_{size}m.jp2"
        write_tiff(name, plane[..., None].astype("uint16"), transform=UTM @ UTM.scale(size / 30))
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{n}">-1000</BOA_ADD_OFFSET>' for n in range(13))
    xml = (
        f'<n1:P xmlns:n1="a"><PROCESSING_BASELINE>{baseline}</PROCESSING_BASELINE>{offsets * bool(added)}'
        '<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE></n1:P>'
    )
    (safe / "MTD_MSIL2A.xml").write_text(xml)
    expected = np.dstack([stored[..., :2], coarse[..., 2:].repeat(2, 0).repeat(2, 1)]) / 1e4
    for source in (safe, safe / "MTD_MSIL2A.xml", tmp_path):
        scene = open_scene(source)
        assert_reads(scene, with_gaps(CLOUD.repeat(2, 0).repeat(2, 1), cube=expected))
        assert "coarser bands B8A, B11, B12" in notes(scene) and scene.x[1] - scene.x[0] == 10
    for broken in (xml[:-9], xml.replace("10000", "")):
        (safe / "MTD_MSIL2A.xml").write_text(broken)
        with pytest.raises(InputError, match="again"):
            open_scene(safe)
    with (safe / "MTD_MSIL2A.xml").open("ab") as file:
        file.truncate(2**27)
    with pytest.raises(InputError, match="too large"):
        open_scene(safe)
