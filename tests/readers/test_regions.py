import numpy as np
import pyogrio.raw
import pytest
import rasterio
import xarray as xr

from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords
from scene_unmix.readers.regions import read_regions
from scene_unmix.writers.gis import write_envi, write_geotiff
from scene_unmix.writers.netcdf import write_netcdf
from tests.readers.scene_files import announced

GRID = (10, 0.01, 0, 50, 0, -0.01)
SCENE = xr.DataArray(np.zeros((4, 6)), map_coords(to_wkt(4326), GRID, (4, 6)), ("y", "x"))
CODES = np.tile(np.array([0, 1, 2, 2, 2, 0], "u1"), (4, 1))
NAMED = {"oak wood": 4, "grass": 12}


def pixels(source, class_column=None, scene=SCENE):
    counts = {}
    for region in read_regions(source, scene, class_column, None, None):
        counts[region.label] = counts.get(region.label, 0) + region.inside.sum()
    return counts


def test_a_kml_has_a_folder_for_each_class(tmp_path, caplog):
    def folder(name, *columns):
        ring = "{0},50 {1},50 {1},49.96 {0},49.96"  # left open
        marks = "".join(
            f"<Placemark><name>plot {column}</name><Polygon><outerBoundaryIs><LinearRing><coordinates>"
            f"{ring.format(10 + column / 100, 10.01 + column / 100)}"
            "</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark>"
            for column in columns
        )
        return f"<Folder><name>{name}</name>{marks}</Folder>"

    folders = folder("oak wood", 0) + folder("grass", 1) + folder("grass", 2) + folder("Grass", 3)
    path = tmp_path / "a.kml"
    path.write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>')
    assert pixels(path) == NAMED
    assert "'grass' and 'Grass'" in announced(caplog)["class_spellings"]
    assert pixels(path, "name") == {f"plot {column}": 4 for column in range(4)}


def write_tiff(path, **tags):
    grid = {"crs": "EPSG:4326", "transform": rasterio.Affine.from_gdal(*GRID)}
    with rasterio.open(path, "w", "GTiff", 6, 4, 1, dtype="uint8", **grid) as raster:
        raster.write(CODES, 1)
        raster.update_tags(1, **tags)
    return path


def field(name, usage):
    return f"<FieldDefn><Name>{name}</Name><Usage>{usage}</Usage></FieldDefn>"


@pytest.mark.parametrize(
    "xml",
    [
        "<CategoryNames><Category/><Category>oak wood</Category><Category>grass</Category></CategoryNames>",
        f"<GDALRasterAttributeTable>{field('Code', 5)}{field('Colour', 0)}{field('Legend', 2)}"
        "<Row><F>2</F><F>green</F><F>grass</F></Row><Row><F>1</F><F>brown</F><F>oak wood</F></Row>"
        "</GDALRasterAttributeTable>",
    ],
)
def test_gdal_names_the_classes_beside_the_file(tmp_path, xml):
    path = write_tiff(tmp_path / "a.tif")
    (tmp_path / "a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{xml}</PAMRasterBand></PAMDataset>'
    )
    assert pixels(path) == NAMED


def test_esri_names_them_in_a_table(tmp_path):
    columns = [np.array([1, 2]), np.array([4, 12]), np.array(list(NAMED), object)]
    pyogrio.raw.write(
        str(tmp_path / "a.tif.vat.dbf"), None, columns, ["Value", "Count", "Cover"], driver="ESRI Shapefile"
    )
    assert pixels(write_tiff(tmp_path / "a.tif")) == NAMED


def test_cf_flags_in_a_file_and_a_class_numbered_zero(tmp_path):
    flags = {"flag_values": [0, 1, 2], "flag_meanings": "water oak grass"}
    SCENE.copy(data=CODES).assign_attrs(flags).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    tiff = write_tiff(tmp_path / "a.tif", **flags | {"flag_values": "{0,1,2}"})
    wider = xr.DataArray(np.zeros((9, 9)), map_coords(to_wkt(4326), GRID, (9, 9)), ("y", "x"))
    for path in (tmp_path / "a.nc", tiff):
        assert pixels(path) == pixels(path, scene=wider) == {"water": 8, "oak": 4, "grass": 12}


@pytest.mark.parametrize(
    ("write", "name"), [(write_geotiff, "a.tif"), (write_envi, "a.img"), (write_netcdf, "a.nc")]
)
def test_an_exported_class_map_gives_its_classes_and_not_its_flagged_pixels(tmp_path, write, name):
    codes = CODES.copy()
    codes[:2, 0] = 3, 4
    names = ["No data", *NAMED, "No material", "Flagged"]
    attrs = {"category_names": names, "category_colours": ["#000000"] * 5}
    write(SCENE.copy(data=codes).assign_attrs(attrs).to_dataset(name="dominant_class"), tmp_path / name)
    assert pixels(tmp_path / name) == NAMED
    (tmp_path / "a.tif.aux.xml").unlink(missing_ok=True)
    assert pixels(tmp_path / name) == NAMED
