import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from shapely import Point, box

from scene_unmix.cli.input_commands import extract_command
from scene_unmix.errors import InputError
from scene_unmix.extraction.regions import library_from_regions
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords
from scene_unmix.readers.libraries.library import open_library
from tests.readers.vector_files import write_vectors

UTM, WEST, NORTH = "EPSG:32633", 400_000, 5_800_000
NM = np.arange(400.0, 1200, 50)
GRASS, TILE, SLATE = np.random.default_rng(0).uniform(0.1, 0.7, (3, len(NM)))


def make_scene():
    """Grass on the left; on the right roofs, of tile but for four pixels of slate."""
    cube = np.empty((40, 60, len(NM)), "f4")
    cube[:, :30], cube[:, 30:], cube[36:38, 56:58] = GRASS, TILE, SLATE
    cube += np.random.default_rng(1).normal(0, 0.003, cube.shape)
    coords = map_coords(to_wkt(32633), (WEST, 10, 0, NORTH, 0, -10), (40, 60)) | {"wavelength": ("band", NM)}
    return xr.DataArray(cube, coords, ("y", "x", "band"))


def plot(top, bottom, left, right):
    return box(WEST + 10 * left, NORTH - 10 * bottom, WEST + 10 * right, NORTH - 10 * top)


PLOTS = [plot(0, 40, 0, 31), plot(0, 30, 31, 60), plot(36, 38, 56, 58)]  # The first takes in some roof.
COVER = ["grass", "roof", "roof"]


def assert_spans(library, label, *materials):
    """Every spectrum of the class is one of the materials, and each of those is there."""
    distance = np.abs(library[library["class"] == label].values[:, None] - materials).max(-1)
    assert distance.min(0).max() < 0.02
    assert distance.min(1).max() < 0.02


@pytest.mark.parametrize(("name", "crs"), [("a.gpkg", "EPSG:3035"), ("a.geojson", "EPSG:4326")])
def test_polygons_keep_each_classs_variety_but_not_their_edges(tmp_path, name, crs):
    path = write_vectors(tmp_path / name, PLOTS, crs, UTM, cover=COVER, site=["a", "b", "c"])
    library = library_from_regions(make_scene(), path, class_column="cover", per_class=4)
    assert list(library["class"]) == ["grass"] * 4 + ["roof"] * 4
    assert_spans(library, "grass", GRASS)
    assert_spans(library, "roof", TILE, SLATE)
    assert library.identical(library_from_regions(make_scene(), path, class_column="cover", per_class=4))
    with pytest.raises(InputError, match=r"--class-column.*cover, site"):
        library_from_regions(make_scene(), path)


def test_points_give_their_pixels_and_what_is_left_out_is_said(tmp_path):
    scene = make_scene()
    scene[5, 5] = np.nan
    places = [(2, 3), (36, 56), (5, 5), (-9, 0), (7, 7), (8, 8), (8, 8)]
    points = [Point(WEST + 10 * col + 5, NORTH - 10 * row - 5) for row, col in places]
    cover = ["grass", "roof", "snow", "roof", "", "grass", "roof"]
    library = library_from_regions(scene, write_vectors(tmp_path / "a.shp", points, UTM, cover=cover))
    np.testing.assert_array_equal(library, [scene[2, 3], scene[36, 56]])
    assert list(library.endmember) == ["grass", "roof"]
    for words in ("no class (1)", "outside the scene (1)", "different classes (1)", "no spectra: snow"):
        assert words in " ".join(library.notes)


def codes():
    image = np.zeros((40, 60), "u1")
    image[:, :30], image[:30, 30:] = 1, 7
    return image


def test_a_raster_on_the_scenes_grid():
    library = library_from_regions(make_scene(), codes(), per_class=2)
    assert_spans(library, "class 1", GRASS)
    assert_spans(library, "class 7", TILE)
    flags = xr.DataArray(
        codes(), dims=("y", "x"), attrs={"flag_values": [1, 7], "flag_meanings": "grass roof"}
    )
    assert list(library_from_regions(make_scene(), flags, per_class=1).endmember) == ["grass", "roof"]


def test_a_finer_raster_gives_only_the_pixels_that_one_class_fills(tmp_path):
    fine = np.full((100, 400), 255, "u1")
    fine[50:55, 245:252], fine[50:55, 252:260] = 1, 2  # Row 0 of the scene, columns 29 to 31
    grid = {"crs": UTM, "transform": rasterio.Affine(2, 0, WEST - 200, 0, -2, NORTH + 100), "nodata": 255}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 400, 100, 1, dtype="uint8", **grid) as raster:
        raster.write(fine, 1)
    library = library_from_regions(make_scene(), tmp_path / "a.tif")
    np.testing.assert_array_equal(library, make_scene()[0, [29, 31]])


@pytest.mark.parametrize(
    ("regions", "options", "message"),
    [
        (codes()[1:], {}, "39 rows"),
        (codes() / 4, {}, "fractions"),
        (0 * codes(), {}, "no class"),
        (np.arange(2400).reshape(40, 60), {}, "2,399 classes"),
        (codes(), {"class_column": "cover"}, "no columns"),
        (codes(), {"per_class": 0}, "per_class"),
        (plot(-9, -5, 0, 4), {}, "None of the regions"),
        ("absent.gpkg", {}, "does not exist"),
    ],
)
def test_refusals(regions, options, message):
    with pytest.raises(InputError, match=message):
        library_from_regions(make_scene(), regions, **options)


def test_the_command(tmp_path):
    make_scene().to_dataset(name="reflectance").to_zarr(tmp_path / "scene.zarr", consolidated=False)
    path = write_vectors(tmp_path / "a.gpkg", PLOTS, UTM, cover=[3, 12, 12])
    arguments = [tmp_path / "scene.zarr", "-o", tmp_path / "a.csv", "--per-class", 3]
    assert "needs --regions" in CliRunner().invoke(extract_command, list(map(str, arguments))).output
    ran = CliRunner().invoke(extract_command, list(map(str, [*arguments, "--regions", path])))
    assert "3 of 3, 3 of 12" in ran.output
    assert_spans(open_library(tmp_path / "a.csv"), "12", TILE, SLATE)
