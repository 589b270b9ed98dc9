import csv

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import spectral
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import scene_unmix as su
from scene_unmix.errors import InputError
from scene_unmix.writers.files import export_result
from tests.readers.scene_files import write_emit
from tests.view.results import UTM, make_result, quarters, with_cover, without_classes, without_data

pytestmark = pytest.mark.filterwarnings("error", "ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(scope="module")
def result():
    result = make_result((12, 14), transform=UTM, smoothness=2)[0]
    return with_cover(without_data(result, result.x < UTM[0] + 30), poor_fit=np.s_[:2, 1:])


@pytest.mark.parametrize("suffix", [".tif", ".img"])
def test_a_gis_sees_the_class_raster_with_its_names_and_colours(tmp_path, result, suffix):
    path = tmp_path / f"out{suffix}"
    export_result(result, path, variables="dominant_class", colours={"soil": "#102030"})
    names = ["No data", *result["class"].values, "No material", "Flagged"]
    expected = result["class_fraction"].fillna(0).idxmax("class").values.astype(object)
    expected[:2], expected[:, 0] = "Flagged", "No data"
    with rasterio.open(path) as raster:
        assert (raster.dtypes, raster.nodata, raster.transform.to_gdal()) == (("uint8",), 0, UTM)
        assert_array_equal(np.array(names)[raster.read(1)], expected)
        assert raster.colormap(1)[names.index("soil")] == (16, 32, 48, 255)
    # Only through a copy does rasterio show the category names that GDAL has read.
    rasterio.shutil.copy(path, tmp_path / "seen.vrt", "VRT")
    seen = (tmp_path / "seen.vrt").read_text()
    assert "".join(f"<Category>{name}</Category>" for name in names) in "".join(
        map(str.strip, seen.splitlines())
    )


def test_without_classes_or_flags_the_spectra_are_the_categories(tmp_path):
    path = export_result(without_classes(quarters()), tmp_path / "out.img", variables=["dominant_class"]).path
    header = spectral.envi.read_envi_header(path.with_suffix(".hdr"))
    assert [header["class names"][code] for code in path.read_bytes()[7:9]] == ["soil 1", "No data"]


def test_the_table_of_areas_adds_up_and_keeps_names_as_text(tmp_path):
    result = with_cover(quarters(), too_bright=np.s_[:2, :8])
    result = result.assign_coords(
        {"class": [name.replace("soil", "=土, 1") for name in result["class"].values]}
    )
    with export_result(result, tmp_path / "areas.csv").path.open(encoding="utf-8-sig") as file:
        rows = {row.pop("class"): row for row in csv.DictReader(file)}
    assert rows["'=土, 1"] == {
        "cover": "0.75",
        "share_of_scene": "0.48",
        "pixels": "48.0",
        "area_m2": "43234.58",
    }
    assert (rows["Flagged"]["cover"], rows["paint"]["pixels"]) == ("", "0.0")
    assert sum(float(row["area_m2"]) for row in rows.values()) == pytest.approx(100 * 900 / 0.9996**2)


@pytest.mark.parametrize("suffix", [".tif", ".img", ".nc"])
def test_the_cleaned_cube_opens_as_a_scene(tmp_path, result, suffix):
    result = result.chunk(y=5).isel(y=slice(2, None))
    cube = su.open_scene(export_result(result, tmp_path / f"out{suffix}", variables=["reconstruction"]).path)
    # BLAS may round the last bit of float32 otherwise once the absent spectra are left out.
    assert_allclose(cube, su.reconstruct(result).transpose("y", "x", "band"), rtol=3e-7)
    assert_allclose(cube["wavelength"], result["wavelength"], rtol=1e-6)
    assert {path.name.partition(".")[0] for path in tmp_path.iterdir()} == {"out"}


def test_flags_stay_codes(tmp_path, result):
    with rasterio.open(export_result(result, tmp_path / "a.tif", variables=["flags"]).path) as raster:
        assert raster.dtypes == ("uint8",) and "poor_fit" in raster.tags(1)["flag_meanings"]
        assert_array_equal(raster.read(1), result["flags"])
    names = ["class_fraction", "shade", "flags"]
    with rasterio.open(export_result(result, tmp_path / "b.img", variables=names).path) as raster:
        assert raster.descriptions == (*result["class"].values, "shade", "flags")
        assert_array_equal(raster.read(raster.count), result["flags"])
    with xr.open_dataset(export_result(result, tmp_path / "c.nc").path) as saved:
        assert saved["flags"].dtype == saved["flags"].flag_masks.dtype == np.int16


def test_ground_outside_a_swath_is_no_data_and_not_free_of_doubt(tmp_path):
    path, (rows, _) = write_emit(tmp_path)
    scene = su.open_scene(path)
    result = with_cover(make_result(scene.shape[:2])[0]).assign_coords(scene.isel(band=0, drop=True).coords)
    for name, outside in ("flags", lambda codes: codes == 1), ("dominant_class", lambda codes: codes == 0):
        with rasterio.open(export_result(result, tmp_path / f"{name}.tif", variables=[name]).path) as raster:
            assert_array_equal(outside(raster.read(1)), rows == 0)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("a.tif", {"variables": ["dominant_class", "shade"]}, "alone"),
        ("a.csv", {"variables": ["shade"]}, "table of areas"),
        ("a.tif", {"colours": {"soil": "red"}}, "--variable dominant_class"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(tmp_path, result, name, options, words):
    with pytest.raises(InputError, match=words):
        export_result(result, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
