"""Each product, built to its provider's layout."""

import numpy as np
import pytest
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    UTM,
    announced,
    assert_reads,
    named_tiff,
    with_gaps,
    write_tiff,
)
from tests.readers.scenes.test_multispectral import CLOUD, LANDSAT_ID, dataset, notes

WIDE = np.tile(STORED, 3).astype("int16")
CLASSES = np.arange(63, dtype="uint8").reshape(7, 9) % 5 + 1  # clear, cloud, shadow, snow, water


def folder_of(folder, name, planes, **profile):
    folder.mkdir(exist_ok=True, parents=True)
    for label, plane in planes.items():
        write_tiff(folder / name.format(label), plane[..., None], **profile)
    return folder


def planes(labels, cube=WIDE):
    return {label: cube[..., band] for band, label in enumerate(labels.split())}


def centres(scene):
    return scene.wavelength.values.round().tolist()


@pytest.mark.parametrize(
    ("kind", "labels", "air"),
    [("S30", "B02 B8A B09 B10 B12", [2, 3]), ("L30", "B02 B05 B07 B09", [3])],
)
def test_hls_leaves_out_the_bands_of_the_air(tmp_path, kind, labels, air):
    fmask = np.where(CLOUD, 2, 4 * (CLASSES == 1)).astype("uint8")
    folder_of(tmp_path, f"HLS.{kind}.T33UUU.2023152T100000.v2.0.{{}}.tif", planes(labels) | {"Fmask": fmask})
    scene = open_scene(tmp_path)
    assert_reads(scene, with_gaps(fmask > 0, cube=CUBE[..., : len(labels.split())]))
    assert np.flatnonzero(~scene.good_band).tolist() == air
    assert centres(scene)[:2] == [482, 865]  # Both have Landsat 8's responses.
    assert "good_band" not in open_scene(tmp_path, bands="B02,B09").coords


def test_a_folder_of_digital_earth_australia(tmp_path):
    name = "ga_ls8c_{}_3-2-1_090084_2020-01-01_final_{{}}.tif"
    folder_of(tmp_path, name.format("nbart"), planes("band02 band03 band04 band05 band06"))
    folder_of(tmp_path, name.format("nbart"), {"band08": WIDE[..., 0].repeat(2, 0).repeat(2, 1)})
    folder_of(tmp_path, name.format("oa"), {"fmask": CLASSES, "solar-zenith": CUBE[..., 0]})
    scene = open_scene(tmp_path)
    assert_reads(scene, with_gaps(CLASSES == 2))
    assert centres(scene) == [482, 561, 655, 865, 1609]
    assert_reads(open_scene(tmp_path, quality="water,snow"), with_gaps(CLASSES > 3))


@pytest.mark.parametrize(("prefix", "layer"), [("nbart_", "oa_fmask"), ("", "fmask")])
def test_australias_sentinel_counts_its_infrared_bands_otherwise(prefix, layer):
    names = [prefix + name for name in ("red", "nir_1", "nir_2", "swir_2", "swir_3")]
    scene = open_scene(dataset(names, STORED).assign({layer: (("y", "x"), CLASSES)}), scale=1e4)
    assert_reads(scene, with_gaps(CLASSES == 2))
    assert centres(scene) == [665, 833, 865, 1614, 2202]


def test_swir_2_is_the_last_band_elsewhere():
    for names in ("nbart_red nbart_nir nbart_swir_1 nbart_swir_2", "red nir_2 swir_1 swir_2"):
        assert centres(open_scene(dataset(names.split())))[-1] == 2200
    assert centres(open_scene(dataset(["nbart_red", "nbart_swir_2"]), sensor="sentinel-2"))[-1] == 1614


@pytest.mark.parametrize(("codes", "out"), [(CLASSES, [2]), (CLASSES + 64, [66, 67, 68, 69])])
def test_an_fmask_of_no_known_product_is_told_by_its_values(codes, out):
    scene = open_scene(dataset(["B02", "B8A"]).assign(Fmask=(("y", "x"), codes)))
    assert_reads(scene, with_gaps(np.isin(codes, out), cube=CUBE[..., :2]))


def test_a_drone_camera(tmp_path, caplog):
    path = named_tiff(tmp_path / "a.tif", CUBE, ["Blue", "Green", "Red", "Red edge", "NIR"])
    scene = open_scene(path, sensor="RedEdge-MX")
    assert (scene.wavelength[3], scene.fwhm[3]) == (717, 12) and not caplog.records
    assert open_scene(path).wavelength[3] == 725 and "guessed_bands" in announced(caplog)
    assert centres(open_scene(CUBE[..., :4], sensor="Mavic 3M")) == [560, 650, 730, 860]
    dual = named_tiff(tmp_path / "b.tif", CUBE, ["Blue-444", "Blue", "Red edge-705", "Red edge", "LWIR"])
    assert centres(open_scene(dual)) == [444, 475, 705, 717]


@pytest.mark.parametrize(
    ("stem", "names", "expected"),
    [
        ("00_2400_3B_AnalyticMS_SR_8b", "coastal_blue blue green_i green yellow red rededge nir", 531),
        ("00_2400_3B_AnalyticMS_SR_8b_harmonized_clip", " " * 7, 531),
        ("1014_3B_AnalyticMS_SR", "blue green red nir", 630),
        ("72_105e_3B_AnalyticMS_SR", " " * 3, 666),
    ],
)
def test_planetscope_with_its_mask(tmp_path, stem, names, expected):
    stored = WIDE[..., : len(names.split(" "))].astype("uint16")
    path = named_tiff(tmp_path / f"20230601_101010_{stem}.tif", stored, names.split(" "))
    udm = np.dstack([code == CLASSES for code in (1, 4, 3, 5, 0, 2, 1, 0)]).astype("uint8")
    name = path.name.partition("Analytic")[0] + f"udm2{'_clip' * ('clip' in stem)}.tif"
    assert "no cloud is left out" in notes(open_scene(path))
    mask = write_tiff(tmp_path / name, udm)
    assert_reads(open_scene(path), with_gaps(CLASSES == 2, cube=stored / 1e4))
    assert centres(open_scene(path))[2] == expected
    scene = open_scene(path, mask=mask.rename(tmp_path / "my_udm2.tif"), quality="cloudshadow,haze")
    assert_reads(scene, with_gaps(np.isin(CLASSES, (3, 5)), cube=stored / 1e4))


def test_a_quality_layer_as_the_mask_leaves_out_its_flags(tmp_path):
    own = {"cloud_from_scl.tif": CLOUD, "fmask.tif": 4 * CLOUD, "cloud_mask.tif": 2 * CLOUD}
    for name, plane in (own | {"a_SCL.tif": np.where(CLOUD, 9, 4)}).items():
        mask = write_tiff(tmp_path / name, plane[..., None].astype("uint8"))
        assert_reads(open_scene(CUBE, mask=mask), with_gaps(CLOUD))


def test_force(tmp_path):
    names = ["RED", "BROADNIR", "NIR", "SWIR1", "SWIR2"]
    assert centres(open_scene(named_tiff(tmp_path / "crop.tif", CUBE, names))) == [665, 833, 865, 1614, 2202]
    path = named_tiff(tmp_path / "20230601_LEVEL2_SEN2B_BOA.tif", WIDE[..., :5], names)
    write_tiff(tmp_path / "20230601_LEVEL2_SEN2B_QAI.tif", np.where(CLOUD, 4, 32)[..., None].astype("int16"))
    assert_reads(open_scene(path), with_gaps(CLOUD))
    assert centres(open_scene(path)) == [665, 833, 864, 1610, 2186]


def test_earth_engines_composites():
    assert centres(open_scene(dataset(["B11_p50", "B2_p50", "B8_p50"]))) == [492, 833, 1614]
    counts = np.round((CUBE + 0.2) / 2.75e-5)
    scene = open_scene(dataset(["SR_B2_median", "SR_B6_median", "SR_B6_stdDev"], counts))
    assert_reads(scene, counts[..., :2] * 2.75e-5 - 0.2)
    with pytest.raises(InputError, match="--bands"):
        open_scene(dataset(["B8A_p25", "B8A_p50", "B4_p50"]))


@pytest.mark.parametrize(
    ("prefix", "thermal", "sensor"),
    [
        ("LT51930231990152XXX01", "B6", 5),
        ("x", "B6", 5),
        ("LE07_L1TP_193023_19900601", "B6_VCID_1 B6_VCID_2", 7),
    ],
)
def test_landsat_level_1(tmp_path, prefix, thermal, sensor):
    folder_of(
        tmp_path, prefix + "_{}.TIF", planes(f"B1 B2 B3 B4 B5 B7 {thermal}", (WIDE // 40).astype("uint8"))
    )
    mtl = tmp_path / f"{prefix}_MTL.txt"
    mtl.write_text(f'DATA_TYPE = "L1T"\nSPACECRAFT_ID = "LANDSAT_{sensor}"\nDATE_ACQUIRED = 1990-06-01\n')
    scene = open_scene(mtl)
    assert_reads(scene, WIDE[..., :6] // 40)
    assert (scene.sensor, scene.acquired) == (f"landsat-{sensor}", "1990-06-01") and "Level-1" in notes(scene)


@pytest.mark.parametrize(("sea", "mtl"), [(-0.06, ""), (-0.18, '{"PROCESSING_LEVEL": "L2SP"}')])
def test_a_landsat_coast_keeps_its_offset(tmp_path, sea, mtl):
    cube = CUBE.copy()
    cube[:5] = [sea, -0.02, 0.01, 0, 0]
    counts = np.round((cube + 0.2) / 2.75e-5).astype("uint16")
    folder_of(tmp_path, LANDSAT_ID + "_SR_{}.TIF", planes("B1 B2 B3 B4 B5", counts))
    (tmp_path / f"{LANDSAT_ID}_MTL.json").write_text(mtl)
    assert_reads(open_scene(tmp_path), counts * 2.75e-5 - 0.2)


def test_sen2cors_own_baseline_and_the_10_m_folder_alone(tmp_path):
    images, name = tmp_path / "S2B_MSIL2A_20190601T101559_N9999.SAFE/GRANULE/L2A_T/IMG_DATA", "T33UUU_{}.jp2"
    fine = WIDE.repeat(2, 0).repeat(2, 1).astype("uint16")
    folder = folder_of(images / "R10m", name, planes("B02_10m B03_10m B04_10m B08_10m", fine))
    xml = "<P><PROCESSING_BASELINE>99.99</PROCESSING_BASELINE>"
    xml += "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE></P>"
    (metadata := images.parents[2] / "MTD_MSIL2A.xml").write_text(xml)
    assert_reads(open_scene(folder), fine[..., :4] / 1e4)
    assert "no cloud is left out" in notes(open_scene(folder))
    folder_of(images / "R20m", name, {"SCL_20m": np.where(CLOUD, 9, 4)}, transform=UTM @ UTM.scale(2))
    clear = with_gaps(CLOUD.repeat(2, 0).repeat(2, 1), cube=fine[..., :4] / 1e4)
    assert_reads(open_scene(folder), clear)
    metadata.write_text(xml.replace("99.99", "05.09"))
    with pytest.raises(InputError, match="--scene-offset"):
        open_scene(folder)
    assert_reads(open_scene(folder, scale=1e4, offset=0), clear)


def test_a_stack_of_11_sentinel_bands():
    assert centres(open_scene(WIDE[..., :11], sensor="sentinel-2"))[7:] == [833, 945, 1614, 2202]
    named = open_scene(WIDE[..., :11], band_names="B1,B2,B3,B4,B5,B6,B7,B8,B8A,B11,B12")
    assert centres(named)[7:] == [833, 865, 1614, 2202]


def test_paces_rrs_is_multiplied_by_pi():
    attrs = {"units": "sr^-1", "scale_factor": 2e-6, "add_offset": 0.05, "_FillValue": -32767}
    stored = (("y", "x", "wavelength_3d"), -WIDE[..., :5], attrs)
    scene = open_scene(xr.Dataset({"Rrs": stored, "Rrs_unc": stored}))
    assert_reads(scene, np.pi * (0.05 - 2e-6 * STORED))
    assert_reads(open_scene(scene, window="0:7,0:9"), scene.values)
