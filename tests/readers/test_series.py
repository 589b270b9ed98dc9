"""Stacks, and folders of dated products."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError
from tests.readers.scene_files import announced, georeferencing, write_tiff
from tests.series import BANDS, CENTRES, SPECTRA, TRANSFORM, make_series

STACK, LIBRARY, COVER = make_series(3, (6, 8), sigma=0)
GRID = rasterio.Affine.from_gdal(*TRANSFORM)
DAYS = STACK["time"].dt.strftime("%Y%m%d").values.tolist()


def assert_is_the_stack(opened, expected=STACK):
    assert opened.dims == ("time", "y", "x", "band")
    np.testing.assert_array_equal(opened["time"], expected["time"])
    np.testing.assert_allclose(opened, expected, atol=1e-4)
    assert georeferencing(opened)[1] == TRANSFORM


def write_bands(folder, name, cube, bands=BANDS, transform=GRID):
    folder.mkdir(exist_ok=True)
    for band, plane in zip(bands, np.moveaxis(np.asarray(cube), 2, 0), strict=True):
        write_tiff(folder / name.format(band=band), plane[..., None], transform=transform)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("form", ["zarr", "h5netcdf", "scipy", "memory"])
@pytest.mark.parametrize("variables", [False, True], ids=["cube", "a variable a band"])
def test_a_stack_opens_in_order_of_time(tmp_path, form, variables):
    stack = STACK[[2, 0, 1]].transpose("time", "band", "y", "x")
    stack["band"] = stack["band"].astype(object)
    data = stack.to_dataset("band") if variables else stack.to_dataset(name="reflectance")
    packing = {name: {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -1} for name in data}
    if form == "zarr":
        data.to_zarr(data := tmp_path / "stack.zarr", encoding=packing)
    elif form != "memory":
        data.to_netcdf(data := tmp_path / "stack.nc", engine=form, encoding=packing)
    opened = su.open_scene(data)
    assert_is_the_stack(opened)
    np.testing.assert_allclose(opened["wavelength"], CENTRES)


def test_unnamed_axes_are_named_with_dims(tmp_path):
    np.save(tmp_path / "stack.npy", STACK.values)
    for source in STACK.values, tmp_path / "stack.npy":
        opened = su.open_scene(source, dims="time,y,x,band", wavelengths=CENTRES)
        np.testing.assert_array_equal(opened, STACK)
        assert opened["time"].values.tolist() == [0, 1, 2]


def test_quality_layers_and_masks_apply_date_by_date():
    classes = xr.full_like(STACK.isel(band=0, drop=True), 4, np.uint8)
    classes[0, :2], classes[2, 3:] = 9, 8
    expected = STACK.where(classes == 4)
    assert_is_the_stack(su.open_scene(STACK.to_dataset("band").assign(SCL=classes)), expected)
    assert_is_the_stack(su.open_scene(STACK, mask=classes > 4), expected)
    with pytest.raises(InputError, match="give one for each date"):
        su.open_scene(STACK, mask=classes[:2] > 4)


@pytest.mark.parametrize(
    "name", ["T33_{day}_{{band}}.tif", "{{band}}_{day}.tif", "{day}/{{band}}.tif", "n{n}/{day}_{{band}}.tif"]
)
def test_a_folder_of_band_files(tmp_path, name):
    for n, (day, date) in enumerate(zip(DAYS, STACK, strict=True)):
        path = tmp_path / name.format(day=day, n=9 - n)
        write_bands(path.parent, path.name, date)
    (tmp_path / "notes 2023-01-01.txt").write_text("not a scene")
    assert_is_the_stack(su.open_scene(tmp_path))


def test_a_pattern_or_list_of_cubes_and_a_date_that_is_damaged(tmp_path):
    files = [
        write_tiff(tmp_path / f"s2_{d}.tif", c.values, transform=GRID)
        for d, c in zip(DAYS, STACK, strict=True)
    ]
    write_tiff(tmp_path / "dem.tif", STACK.values[0, ..., :1], transform=GRID)
    for source in tmp_path, tmp_path / "s2_*.tif", files[::-1]:
        assert_is_the_stack(su.open_scene(source))
    files[1].write_bytes(b"")
    with pytest.raises(InputError, match=f"at s2_{DAYS[1]}.tif: .* is empty"):
        su.open_scene(tmp_path)


def test_band_files_that_look_dated_are_still_one_scene(tmp_path):
    write_bands(tmp_path, "refl_{band}.tif", STACK[0], range(2000, 2060, 10))
    np.testing.assert_array_equal(su.open_scene(tmp_path), STACK[0])


def test_frames_that_shift_and_tiles_of_one_day_share_a_grid(tmp_path, caplog):
    write_tiff(
        tmp_path / f"a_{DAYS[0]}.tif", STACK.values[0, 2:, 1:], transform=GRID @ GRID.translation(1, 2)
    )
    write_tiff(tmp_path / f"a_{DAYS[1]}.tif", STACK.values[1, :, :5], transform=GRID)
    write_tiff(tmp_path / f"b_{DAYS[1]}.tif", STACK.values[1, :, 4:], transform=GRID @ GRID.translation(4, 0))
    expected = STACK[:2].copy()
    expected[0, :2] = expected[0, :, :1] = np.nan
    assert_is_the_stack(su.open_scene(tmp_path), expected)
    assert set(announced(caplog)) == {"different_ground", "joined_scenes"}
    write_tiff(tmp_path / f"a_{DAYS[2]}.tif", STACK.values[2], transform=GRID @ GRID.translation(0.5, 0))
    with pytest.raises(InputError, match="2023-05-03 is not on the grid"):
        su.open_scene(tmp_path)


def test_seasons_named_by_their_year_keep_the_days_of_their_metadata(tmp_path):
    days = {"spring_2020": "2020-04-15", "summer_2020": "2020-07-15", "spring_2021": "2021-04-15"}
    days, stack = days | {"summer_2021": "2021-07-15"}, STACK.values[[0, 1, 2, 1]]
    for (name, day), date in zip(days.items(), stack, strict=True):
        write_tiff(tmp_path / f"{name}.tif", date, lambda r, day=day: r.update_tags(DATE_ACQUIRED=day))
    opened = su.open_scene(tmp_path)
    assert opened["time"].dt.strftime("%Y-%m-%d").values.tolist() == list(days.values())
    np.testing.assert_array_equal(opened, stack)


def test_what_holds_for_every_date_is_said_once(tmp_path, caplog):
    for day, date in zip(DAYS, STACK.values, strict=True):
        write_tiff(tmp_path / f"{day}.tif", date)
    su.open_scene(tmp_path, sensor="sentinel-2")
    assert [record.note.code for record in caplog.records] == ["usual_stack"]


def test_dates_with_other_unnamed_bands_are_refused(tmp_path):
    write_tiff(tmp_path / f"{DAYS[0]}.tif", STACK.values[0], transform=GRID)
    write_tiff(tmp_path / f"{DAYS[1]}.tif", STACK.values[1, ..., 1:], transform=GRID)
    with pytest.raises(InputError, match="5 unnamed, against 6 unnamed"):
        su.open_scene(tmp_path)


def test_landsats_make_one_series_on_their_like_bands(tmp_path):
    counts = ((STACK.values + 0.2) / 2.75e-5).round().astype("uint16")
    name = "{}_L2SP_193023_{}_20230824_02_T1_SR_B{{band}}.TIF"
    write_bands(tmp_path / "in", name.format("LT05", DAYS[0]), counts[0], "123457")
    for n in 1, 2:
        write_bands(tmp_path / "in", name.format("LC08", DAYS[n]), counts[n][..., [0, *range(6)]], "1234567")
    opened = su.open_scene(tmp_path / "in")
    assert_is_the_stack(opened)
    assert opened["wavelength"][:, 3].values.round(-1).tolist() == [840, 860, 860]

    centres = {"wavelength": ("band", [482, 561, 655, 865, 1609, 2201])}
    library = LIBRARY.assign_coords(centres)
    series = su.unmix(tmp_path / "in", library)
    np.testing.assert_allclose(series["class_fraction"], COVER, atol=0.03)
    np.testing.assert_allclose(
        su.unmix(opened, library)["class_fraction"], series["class_fraction"], atol=1e-4
    )
    alone = su.unmix(tmp_path / "in" / f"*{DAYS[2]}_2*", library, like=series)
    np.testing.assert_allclose(alone["class_fraction"], series["class_fraction"][2], atol=1e-4)

    su.unmix(tmp_path / "in" / "LC08*", library, output=tmp_path / "out.zarr")
    older = su.unmix(tmp_path / "in", library, output=tmp_path / "out.zarr", resume=True)
    np.testing.assert_allclose(older["class_fraction"], COVER, atol=0.03)

    numbered = xr.DataArray(SPECTRA, {"band": [f"B{n}" for n in range(2, 8)]}, ("endmember", "band"))
    with pytest.raises(InputError, match="give the library wavelengths"):
        su.unmix(tmp_path / "in", numbered)
