"""What the real stackstac and odc-stac make of local files."""

import datetime

import numpy as np
import pytest
import rasterio
import xarray as xr

import scene_unmix as su
from scene_unmix.readers.sources import open_scene
from scene_unmix.writers.files import export_result
from tests.readers.scene_files import georeferencing, write_tiff

pystac, stackstac, odc = map(pytest.importorskip, ("pystac", "stackstac", "odc.stac"))
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:stackstac")

GRID = rasterio.Affine(20, 0, 399960, 0, -20, 5800020)
NAMES = ["blue", "green", "red", "nir", "swir16", "swir22"]
SPECTRA = np.array([[0.04, 0.09, 0.05, 0.46, 0.3, 0.15], [0.14, 0.17, 0.2, 0.23, 0.34, 0.31]])
SHARE = np.tile(np.linspace(0, 1, 14), (12, 1))
TRUTH = np.stack([SHARE, 1 - SHARE])
CUBE = np.einsum("kyx,kb->yxb", TRUTH, SPECTRA)
CLOUD = np.zeros((12, 14), bool)
CLOUD[2:4, 3:6] = True


@pytest.fixture(scope="module")
def item(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stac")
    box = rasterio.warp.transform_bounds("EPSG:32633", "EPSG:4326", 399960, 5799780, 400240, 5800020)
    ring = [box[:2], (box[2], box[1]), box[2:], (box[0], box[3]), box[:2]]
    properties = {"platform": "sentinel-2b", "proj:epsg": 32633, "s2:processing_baseline": "05.09"}
    item = pystac.Item(
        "S2B_33UUU",
        {"type": "Polygon", "coordinates": [ring]},
        box,
        datetime.datetime(2023, 6, 1),
        properties,
    )
    item.stac_extensions = [
        f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in ("projection", "raster")
    ]
    planes = dict(zip(NAMES, np.moveaxis(CUBE * 1e4 + 1000, 2, 0), strict=True)) | {
        "scl": np.where(CLOUD, 9, 4)
    }
    for name, plane in planes.items():
        path = write_tiff(
            folder / f"{name}.tif", plane[..., None].round().astype("uint16"), transform=GRID, nodata=0
        )
        band = {"nodata": 0, "data_type": "uint16"} | (
            {} if name == "scl" else {"scale": 1e-4, "offset": -0.1}
        )
        fields = {"proj:shape": [12, 14], "proj:transform": list(GRID)[:6], "raster:bands": [band]}
        item.add_asset(
            name,
            pystac.Asset(str(path), media_type=pystac.MediaType.COG, roles=["data"], extra_fields=fields),
        )
    return item


def stack(item, **options):
    return stackstac.stack([item.to_dict()], epsg=32633, **options)


@pytest.mark.parametrize(
    "load",
    [
        lambda item: su.open_scene(stack(item)),
        lambda item: su.open_scene(stack(item, rescale=False, xy_coords="center")),
        lambda item: su.open_scene(odc.load([item], chunks={}), scale=10000, offset=-0.1),
    ],
    ids=["stackstac", "stackstac-counts", "odc-stac"],
)
def test_it_unmixes_and_exports_to_the_right_corner(tmp_path, item, load):
    rows = [
        ",".join(map(str, [name, *spectrum[::-1]]))
        for name, spectrum in zip(("leaf", "soil"), SPECTRA, strict=True)
    ]
    (tmp_path / "library.csv").write_text("\n".join(["name,2202.4,1613.7,832.8,664.6,559.8,492.4", *rows]))
    result = su.unmix(load(item), tmp_path / "library.csv", output=tmp_path / "out.zarr", progress=False)
    export_result(result, tmp_path / "maps.tif", variables=["abundance"])
    with rasterio.open(tmp_path / "maps.tif") as raster:
        assert (raster.transform, raster.crs.to_epsg()) == (GRID, 32633)
        np.testing.assert_allclose(raster.read(), np.where(CLOUD, np.nan, TRUTH), atol=0.03)


@pytest.mark.parametrize(
    ("change", "grid"),
    [
        (lambda data: data.isel(x=slice(3, 9), y=slice(1, None)), GRID @ GRID.translation(3, 1)),
        (lambda data: data.median("time", keep_attrs=False), GRID),
        (lambda data: data.coarsen(x=2, y=2).mean(), GRID @ GRID.scale(2)),
    ],
)
def test_the_corner_holds_after_everyday_steps(item, change, grid):
    wkt, transform = georeferencing(su.open_scene(change(stack(item, assets=NAMES))))
    assert transform == grid.to_gdal() and "32633" in wkt


def test_an_offset_that_the_catalogue_has_removed_is_not_removed_again(item):
    counts = stack(item, assets=NAMES, rescale=False) - 1000
    counts = counts.assign_coords({"earthsearch:boa_offset_applied": True})
    np.testing.assert_allclose(su.open_scene(counts), CUBE, atol=1e-4)
    twice = counts / 1e4 - 0.1  # as stackstac gives it by default
    for part in (slice(None), slice(2)):  # Bare soil has no negative value to show it.
        np.testing.assert_allclose(su.open_scene(twice.isel(x=part)), CUBE[:, part], atol=1e-4)
    np.testing.assert_allclose(su.open_scene(counts / 1e4, offset=0), CUBE, atol=1e-4)


def test_earth_searchs_flag_is_read_from_the_item(item):
    flagged = item.clone()
    flagged.properties["earthsearch:boa_offset_applied"] = True
    scene = su.open_scene(stack(flagged), quality="none")
    np.testing.assert_allclose(scene, CUBE + 0.1, atol=1e-4)
    assert scene.acquired == "2023-06-01T00:00:00"


def test_several_dates_are_a_series(item):
    later = item.clone()
    later.id, later.datetime = "later", datetime.datetime(2023, 7, 1)
    later.assets["scl"].href = later.assets["blue"].href  # No value of it is a class of cloud.
    library = xr.DataArray(SPECTRA, {"band": NAMES}, ("endmember", "band"))
    for series in (
        odc.load([item, later], chunks={}).pipe(open_scene, scale=10000, offset=-0.1),
        stackstac.stack([item.to_dict(), later.to_dict()], epsg=32633),
    ):
        result = su.unmix(series, library)
        assert result["time"].dt.month.values.tolist() == [6, 7]
        assert georeferencing(result)[1] == GRID.to_gdal()
        np.testing.assert_allclose(result["abundance"], [np.where(CLOUD, np.nan, TRUTH), TRUTH], atol=0.03)
