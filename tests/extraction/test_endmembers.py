import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

from scene_unmix import unmix
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.evaluate.synthetic import make_library, make_scene
from scene_unmix.extraction.endmembers import extract_endmembers
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.readers.scenes.reader import WindowReader
from scene_unmix.readers.scenes.scene import open_scene

pytestmark = pytest.mark.filterwarnings("error")

SPECTRA = make_library(5, 60).values


def angles(reference, found):
    """Degrees between each reference spectrum and its match, on the bands that were extracted."""
    kept = np.isfinite(found.values).all(0)
    first, second = (
        v[:, kept] / np.linalg.norm(v[:, kept], axis=1, keepdims=True) for v in (reference, found.values)
    )
    table = np.degrees(np.arccos(np.clip(first @ second.T, -1, 1)))
    assert len(found) == len(reference)
    return table[linear_sum_assignment(table)]


def quiet_cube(shape=(48, 48)):
    """The first four of SPECTRA, with a little noise."""
    clean = make_scene(shape, 60, case=0, smoothness=3, contrast=3).scene.values
    return clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)


@pytest.mark.parametrize(("case", "materials"), [(0, 3), (1, 6), (4, 4), (5, 4)])
def test_the_materials_and_their_number_are_found_through_noise(case, materials):
    made = make_scene(case=case, materials=materials)
    found = extract_endmembers(open_scene(made.scene))
    assert angles(made.library.values[:materials], found).mean() < 3
    np.testing.assert_allclose(found.wavelength, made.scene.wavelength)


@pytest.mark.parametrize("shape", [(40, 40), (1, 900), (900, 1)])
def test_no_smoothness_is_needed(shape):
    cube = np.random.default_rng(0).dirichlet([0.3] * 5, shape) @ SPECTRA
    assert angles(SPECTRA, extract_endmembers(cube)).max() < 1


@pytest.mark.parametrize("transposed", [False, True])
def test_faults_neither_become_nor_bend_endmembers(transposed):
    cube, rng = quiet_cube(), np.random.default_rng(1)
    cube[:, 9] += 0.4
    cube[:, 30] *= 1.6
    cube[:, 20] = 0
    cube[:6, :6] = np.nan
    cube[40:44, 40:44] = 2  # saturated
    cube[13, 13] = 3 * rng.random(60)
    cube[25, 25, 5] = 1e4
    cube[rng.random(cube.shape) < 0.01] = np.nan
    cube[..., 30] = rng.normal(0, 3, (48, 48))
    cube[..., 40], cube[..., 41] = np.nan, -0.01
    scene = open_scene(cube.swapaxes(0, 1) if transposed else cube)
    found = extract_endmembers(scene.assign_coords(good_band=("band", np.arange(60) != 50)))
    assert np.flatnonzero(found.isnull().any("endmember")).tolist() == [30, 40, 41, 50]
    assert angles(SPECTRA[:4], found).max() < 2


def test_a_small_patch_in_a_mostly_empty_scene_is_found():
    cube = quiet_cube((160, 150))
    cube[140:144, 130:134] = SPECTRA[4] + np.random.default_rng(1).normal(0, 0.01, (4, 4, 60))
    cube[:90] = np.nan
    assert angles(SPECTRA, extract_endmembers(cube)).max() < 2


def test_materials_that_run_down_whole_columns_are_not_stripes():
    cube = np.repeat(SPECTRA, 8, axis=0) + np.random.default_rng(0).normal(0, 0.01, (40, 40, 60))
    assert angles(SPECTRA, extract_endmembers(cube)).max() < 1


def test_materials_are_counted_in_a_few_bands():
    cube = np.random.default_rng(0).dirichlet([0.3] * 3, (30, 30)) @ SPECTRA[:3, ::15]
    assert angles(SPECTRA[:3, ::15], extract_endmembers(cube)).max() < 1


def test_shade_is_not_a_material():
    cube = quiet_cube() * np.random.default_rng(1).uniform(0.3, 1, (48, 48, 1))
    assert angles(SPECTRA[:4], extract_endmembers(cube)).max() < 2


def test_the_library_is_in_the_scenes_units():
    plain, scaled = (extract_endmembers(open_scene(quiet_cube() * factor)) for factor in (1, 10_000))
    np.testing.assert_allclose(scaled / 10_000, plain, atol=1e-3)
    assert np.sort(plain.mean("band")) == pytest.approx(np.sort(SPECTRA[:4].mean(1)), rel=0.03)


def test_a_uniform_scene_has_one_endmember():
    found = extract_endmembers(open_scene(np.tile(SPECTRA[0], (20, 20, 1))))
    np.testing.assert_allclose(found, SPECTRA[:1], rtol=1e-4)


@pytest.mark.parametrize(
    ("cube", "n", "message"),
    [
        (SPECTRA[None], 0, "whole number"),
        (SPECTRA[None], 2.5, "whole number"),
        (SPECTRA[None], 6, "at most 5"),
        (np.full((150, 150, 3), np.nan), None, "no data"),
    ],
)
def test_impossible_requests_are_refused(cube, n, message):
    with pytest.raises(InputError, match=message):
        extract_endmembers(open_scene(cube), n)


def test_a_part_that_cannot_be_read_is_not_taken_for_empty(monkeypatch):
    scene, read = open_scene(np.tile(SPECTRA[0], (150, 150, 1))), WindowReader.read

    def damaged(self, rows, cols):
        if rows.start:
            raise InputError("damaged")
        return read(self, rows, cols)

    monkeypatch.setattr(WindowReader, "read", damaged)
    with pytest.raises(InputError, match="damaged"):
        extract_endmembers(scene)


@pytest.mark.parametrize("flags", [[], ["--scene-scale", "10000"]])
@pytest.mark.parametrize("wavelengths", [True, False])
def test_the_command_saves_a_library_that_reads_back(tmp_path, flags, wavelengths):
    scene = xr.DataArray(quiet_cube((24, 24)) * 10_000, dims=("y", "x", "band"), name="cube")
    scene[..., 7] = np.nan
    if wavelengths:
        scene["wavelength"] = "band", np.linspace(400, 2500, 60)
    scene.to_dataset().to_zarr(source := tmp_path / "scene.zarr", zarr_format=2)
    arguments = ["extract", str(source), "-n", "3", "-o", str(output := tmp_path / "library.csv"), *flags]
    run = CliRunner().invoke(main, arguments)
    assert run.exit_code == 0, run.output
    expected = extract_endmembers(open_scene(source, scale=10_000 if flags else None), 3)
    np.testing.assert_allclose(open_library(output), expected, rtol=1e-5)
    assert "--overwrite" in CliRunner().invoke(main, arguments).output


@pytest.mark.parametrize("seed", range(3))
def test_jaspers_endmembers_lie_near_the_reference(real_data, seed):
    folder = real_data / "benchmarks" / "jasper"
    cube = loadmat(folder / "jasperRidge2_R198.mat")["Y"].T.reshape(100, 100, -1, order="F")
    found = extract_endmembers(open_scene(cube), seed=seed)
    assert angles(loadmat(folder / "Jasper_GT.mat")["M"].T, found).mean() < 10


def test_hydices_stripes_are_found_with_extracted_endmembers(real_data):
    cube = loadmat(real_data / "benchmarks" / "hydice" / "HYDICE-urban.mat")["data"]
    stripe = unmix(cube, extract_endmembers(cube))["stripe"].sel(band=127)
    assert stripe.dims == ("x",)
    assert sorted(np.argsort(stripe.values)[-2:]) == [49, 68]


@pytest.mark.parametrize("side", [5, 10, 16])
@pytest.mark.parametrize("spread", [1, 1000])
def test_a_band_of_wild_values_is_left_blank_in_a_small_scene(side, spread):
    rng = np.random.default_rng(0)
    spectra = 0.3 + 0.2 * np.sin(np.linspace(0, 1, 120) * np.array([[3], [7], [12]]))
    shares = np.vstack([np.eye(3), rng.dirichlet([0.5] * 3, side**2 - 3)])
    cube = (shares @ spectra + rng.normal(0, 0.002, (side**2, 120))).reshape(side, side, -1)
    cube[..., 70] = rng.normal(0, spread, (side, side))
    found = extract_endmembers(cube, 3).values
    assert np.flatnonzero(np.isnan(found).any(0)).tolist() == [70]
    assert np.nanmean(np.abs(found[:, None] - spectra), axis=2).min(0).max() < 0.02
