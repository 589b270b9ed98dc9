"""Small scenes in each format, written without the package's own code."""

import h5netcdf
import h5py
import numpy as np
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

from scene_unmix.geo.grid import Grid
from scene_unmix.readers.scenes.reader import window_reader
from scene_unmix.readers.scenes.scene import open_scene

ROWS, COLS, BANDS = 7, 9, 5
STORED = np.random.default_rng(0).integers(100, 9000, (ROWS, COLS, BANDS))
CUBE = (STORED / 1e4).astype("float32")
WAVELENGTHS = [450.5, 550.0, 650.0, 850.0, 1650.0]
UTM = rasterio.Affine(30, 0, 366015, 0, -30, 5809965)
EMIT_GRID = (61.5, 0.0005, 0.0, 36.25, 0.0, -0.0005)
EMIT_FLAGS = ["Cloud flag", "Cirrus flag", "Water flag", "Spacecraft Flag", "Dilated Cloud Flag", "AOD550"]
NAMES = ["grass", "Épidote 50%", "soil"]
ENVI_CODES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}


def assert_reads(scene, expected):
    """Through Dask and by window alike."""
    assert scene.dims == ("y", "x", "band") and scene.dtype == np.float32
    assert_allclose(scene.compute(scheduler="synchronous").values, expected, rtol=1e-6, atol=1e-7)
    window = slice(2, 6), slice(3, 8)
    assert_allclose(window_reader(scene).read(*window), np.asarray(expected)[window], rtol=1e-6, atol=1e-7)


def georeferencing(data):
    """The WKT, and the transform in GDAL's order."""
    grid = Grid.of(data)
    return grid.crs, grid.transform and grid.transform.to_gdal()


def announced(caplog):
    """The notes in the log, by code."""
    return {record.note.code: record.note.text for record in caplog.records if hasattr(record, "note")}


def with_gaps(*places, cube=CUBE):
    cube = cube.astype(float)
    for place in places:
        cube[place] = np.nan
    return cube


def labelled(cube=CUBE):
    return xr.DataArray(cube, {"wavelength": ("band", WAVELENGTHS)}, ("y", "x", "band"), "reflectance")


def envi_header(shape=CUBE.shape, dtype="<f4", interleave="bsq", offset=0, extra=""):
    return (
        f"ENVI\nsamples = {shape[1]}\nlines = {shape[0]}\nbands = {shape[2]}\nheader offset = {offset}\n"
        f"data type = {ENVI_CODES[dtype[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {int(dtype[0] == '>')}\n{extra}\n"
    )


def write_envi(path, cube=CUBE, dtype="<f4", interleave="bsq", offset=0, extra="", header=None):
    order = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    path.write_bytes(b"\xff" * offset + cube.transpose(order).astype(dtype).tobytes())
    (header or path.with_suffix(".hdr")).write_text(envi_header(cube.shape, dtype, interleave, offset, extra))
    return path


def write_tiff(path, cube=CUBE, edit=lambda raster: None, **profile):
    rows, cols, bands = cube.shape
    profile = {"crs": "EPSG:32633", "transform": UTM} | profile
    with rasterio.open(path, "w", "GTiff", cols, rows, bands, dtype=cube.dtype, **profile) as raster:
        raster.write(cube.transpose(2, 0, 1))
        edit(raster)
    return path


def named_tiff(path, cube, names):
    return write_tiff(path, cube, lambda raster: setattr(raster, "descriptions", names))


def write_emit(folder, cube=CUBE, flags=None):
    """A granule and, given `flags`, its mask. Returns the path and the lookup table."""
    table = np.random.default_rng(1).integers(1, [[[ROWS + 1]], [[COLS + 1]]], (2, 12, 11), dtype="int32")
    table[:, :2, :3] = 0
    path = folder / "EMIT_L2A_RFL_001_20240101T000000_2400101_001.nc"
    files = {"reflectance": (path, cube), "mask": (folder / path.name.replace("RFL", "MASK"), flags)}
    for name, (target, values) in files.items():
        if values is None:
            continue
        with h5netcdf.File(target, "w") as file:
            file.dimensions = {"downtrack": ROWS, "crosstrack": COLS, "bands": values.shape[2]}
            file.dimensions.update(ortho_y=12, ortho_x=11)
            file.attrs.update(
                sensor="EMIT", geotransform=EMIT_GRID, spatial_ref=rasterio.CRS.from_epsg(4326).wkt
            )
            swath = ("downtrack", "crosstrack")
            file.create_variable(name, (*swath, "bands"), "f4", values, fillvalue=-9999)
            for axis, plane in zip("yx", table, strict=True):
                file.create_variable(f"location/glt_{axis}", ("ortho_y", "ortho_x"), data=plane, fillvalue=0)
            file.create_variable("location/lat", swath, data=36 + CUBE[..., 0].astype(float))
            file.create_variable("location/lon", swath, data=61 + CUBE[..., 1].astype(float))
            per_band = {
                "wavelengths": WAVELENGTHS,
                "fwhm": [8.5] * BANDS,
                "good_wavelengths": [1, 1, 1, 0, 1],
            }
            if name == "mask":
                per_band = {"mask_bands": np.array(EMIT_FLAGS, h5py.string_dtype())}
            for key, data in per_band.items():
                file.create_variable(f"sensor_band_parameters/{key}", ("bands",), data=np.array(data))
    return path, table


def result_for(scene, names=NAMES):
    """A result whose abundances are the scene's first bands."""
    values = scene.values.transpose(2, 0, 1)[np.arange(len(names)) % 5]
    coords = {name: coord for name, coord in scene.coords.items() if "band" not in coord.dims}
    variables = {
        "abundance": (("endmember", "y", "x"), values),
        "residual_rmse": (("y", "x"), values[0] / 10),
        "stripe": (("band", "x"), values[:, 0]),
    }
    attrs = {"converged": True, "notes": ["One.", "Two."], "scene_source": scene.source}
    return xr.Dataset(variables, coords | {"endmember": np.array(names, object)}, attrs).chunk(
        y=3, endmember=1
    )


def stored_result(folder):
    result = result_for(open_scene(write_tiff(folder / "scene.tif"))).assign_attrs(
        format_version=1, complete=True
    )
    result.to_zarr(folder / "result.zarr", consolidated=False)
    return folder / "result.zarr"
