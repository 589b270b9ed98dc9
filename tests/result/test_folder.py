import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError, ResultWarning
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import Grid, map_coords
from scene_unmix.result import folder as mosaic
from tests.result.views import cover_of
from tests.scenes import rough
from tests.view.results import UTM, classes_only, make_result, quarters, with_cover

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
never_computed = lambda: dask.config.set(scheduler=lambda *args, **options: 1 / 0)  # noqa: E731


def save(folder, name, row=0, col=0, green=0.25, zone=11, grid=UTM, time=None, source="", **flags):
    """8 x 10 pixels, whose corner is at `row` and `col` of the grid."""
    maps = np.ones((2, 8, 10)) * [[[green]], [[1 - green]]]
    result = with_cover(make_result((8, 10), 4, abundance=maps, case=0)[0], **flags)
    corner = rasterio.Affine.from_gdal(*grid) @ rasterio.Affine.translation(col, row)
    coords = map_coords(to_wkt(32600 + zone), corner.to_gdal(), (8, 10))
    coords |= {"time": np.datetime64(time, "ns")} if time else {}
    result = classes_only(result).drop_dims("round").assign_coords(coords)
    result.assign_attrs(rmse=0.01, scene_source=source).to_zarr(folder / f"{name}.zarr")


@pytest.mark.filterwarnings("ignore::scene_unmix.errors.ResultWarning")
def test_twenty_tiles_of_a_batch_are_the_whole_scene(tmp_path):
    cube, library, _ = rough((24, 30), bands=12, sizes=(3, 3, 3), sigma=0.0)
    cube[3:8, 4:9] = np.nan
    scene = xr.DataArray(cube, dims=("y", "x", "band"), coords=map_coords(to_wkt(32611), UTM, (24, 30)))
    whole = su.unmix(scene, library, output=tmp_path / "whole.zarr", workers=0)
    su.write_library(library.assign_coords(endmember=whole["endmember"].values), tmp_path / "library.csv")
    for row, col in np.ndindex(4, 5):
        tile = scene[6 * row : 6 * row + 6, 6 * col : 6 * col + 6].transpose("band", ...)
        profile = {
            "transform": rasterio.Affine.from_gdal(*Grid.of(tile).transform.to_gdal()),
            "crs": "EPSG:32611",
        }
        path = tmp_path / f"tile{col}{row}.tif"
        with rasterio.open(path, "w", "GTiff", 6, 6, 12, dtype="float32", **profile) as raster:
            raster.write(tile.values)
    flags = ["-o", tmp_path / "out", "--like", tmp_path / "whole.zarr", "--workers", "0", "-q"]
    run = CliRunner().invoke(
        main, list(map(str, ["batch", tmp_path / "tile*.tif", "--library", tmp_path / "library.csv", *flags]))
    )
    assert run.exit_code == 0, run.output
    with never_computed():
        joined = su.open_result(tmp_path / "out")
    assert (
        Grid.of(joined).transform.to_gdal() == UTM and joined.attrs["pixels"] == whole.attrs["pixels"] == 695
    )
    for name in (
        "class_fraction",
        "abundance",
        "shade",
        "flags",
        "class_cover",
        "flag_pixels",
        "peak_abundance",
    ):
        assert_allclose(joined[name], whole[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("grid", [UTM, (5e5, 3.0, 4.0, 4e6, 4.0, -3.0)])
def test_an_overlap_goes_to_the_first_that_is_not_flagged(tmp_path, monkeypatch, grid):
    monkeypatch.setattr(mosaic, "CHUNK", 7)
    save(tmp_path, "a", 2, 6, 0.25, grid=grid, poor_fit=np.s_[:2])
    save(tmp_path, "b", 0, 0, 0.6, grid=grid, too_dark=np.s_[2])
    with never_computed():
        joined = su.open_result(tmp_path)
    green, flags = np.full((10, 16), np.nan), np.ones((10, 16))
    green[:8, :10], flags[:8, :10], flags[2, :10] = 0.6, 0, 16
    green[2:, 6:], flags[2:, 6:], flags[2:4, 6:] = 0.25, 0, 4
    green[3, 6:10], flags[3, 6:10] = 0.6, 0
    assert Grid.of(joined).transform.to_gdal() == pytest.approx(grid)
    found = joined["class_fraction"].sel({"class": "vegetation"})
    for part in np.s_[:], np.s_[3], np.s_[1::3, 7], np.s_[4, 8], np.s_[::-1, 2:13:2]:
        assert_allclose(found[part], green[part], rtol=1e-6)
    assert_array_equal(joined["flags"], flags)
    assert (cover_of(joined).with_data, cover_of(joined).flagged) == (136, 22)
    assert float(joined["class_cover"].sel({"class": "vegetation"})) == pytest.approx(
        green[flags == 0].mean()
    )


def test_results_of_one_place_on_several_days_are_a_series(tmp_path, undrawn):
    save(tmp_path, "a", 0, 1, 0.6, time="2021-07-01")
    save(tmp_path, "b", 0, 0, 0.2, time="2021-05-01T10:00:00")
    save(tmp_path, "c", 0, 8, 0.4, time="2021-05-01T10:00:20")
    with never_computed():
        series = su.open_result(tmp_path)
    assert series["class_fraction"].dims == ("time", "class", "y", "x") and series.sizes["x"] == 18
    assert_allclose(series["class_cover"].sel({"class": "vegetation"}), [(10 * 0.2 + 8 * 0.4) / 18, 0.6])
    assert_allclose(series["clear_share"], [1, 10 / 18])
    run = CliRunner().invoke(main, ["report", str(tmp_path), "-o", str(tmp_path / "a.html")])
    assert run.exit_code == 0 and "Cover on 2021-05-01" in (tmp_path / "a.html").read_text("utf-8")
    assert len(su.export(tmp_path, tmp_path / "a.tif").paths) == 2
    assert '"2021-05-01","vegetation",0.28888' in su.export(tmp_path, tmp_path / "a.csv").path.read_text()


def test_neighbours_of_different_days_are_a_mosaic_and_so_are_results_of_format_1(tmp_path):
    save(tmp_path / "days", "a", 0, 0, time="2021-05-01")
    save(tmp_path / "days", "b", 0, 9, time="2021-05-09")
    assert su.open_result(tmp_path / "days")["flags"].shape == (8, 19)
    for name, east in ("a", 0), ("b", 300):
        quarters((UTM[0] + east, *UTM[1:])).to_zarr(tmp_path / "old" / f"{name}.zarr")
    cover = cover_of(su.open_result(tmp_path / "old"))
    assert (cover.with_data, cover.shares.max()) == (160, pytest.approx(0.75))


@pytest.mark.parametrize(
    ("other", "words"), [({"zone": 12}, "coordinate systems"), ({"col": 10.5}, "do not line up")]
)
def test_results_on_different_grids_are_refused(tmp_path, other, words):
    save(tmp_path, "a")
    save(tmp_path, "b", **other)
    with pytest.raises(InputError, match=f"a.zarr and b.zarr .*{words}"):
        su.open_result(tmp_path)


def test_what_is_left_out_or_hidden_is_said(tmp_path):
    save(tmp_path, "a")
    save(tmp_path, "b", col=1)
    xr.Dataset(attrs={"format_version": 2, "complete": False}).to_zarr(tmp_path / "c.zarr")
    with pytest.warns(ResultWarning) as heard:
        su.open_result(tmp_path)
    assert "unfinished: c.zarr" in str(heard[0].message) and "hides" in str(heard[1].message)


def test_a_date_is_taken_from_the_name_of_the_scene_or_its_folder(tmp_path):
    save(tmp_path, "a", green=0.6, source="/data/S2_20210701/stack.tif")
    save(tmp_path, "b", source="/data/LC08_L2SP_192023_20210501_20210509_02_T1")
    assert su.open_result(tmp_path)["time"].dt.strftime("%F").values.tolist() == ["2021-05-01", "2021-07-01"]
    run = CliRunner().invoke(main, ["inspect", str(tmp_path)])
    assert "2021-05-01, 2021-07-01" in run.output and "a.zarr, b.zarr" in run.output
