"""What the manual and the notebooks read from returned objects, which no signature shows."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix import errors
from scene_unmix.cli import exits, main
from scene_unmix.evaluate.noise import CASES
from scene_unmix.evaluate.synthetic import add_noise, make_scene

pytestmark = pytest.mark.filterwarnings("ignore::scene_unmix.ResultWarning")


@pytest.fixture(scope="module")
def made():
    return make_scene((12, 10), bands=20, materials=3, library_size=4, case=0)


def test_a_synthetic_scene_has_its_parts(made):
    noisy = add_noise(made.clean, case=8, seed=2)
    assert made.scene.shape == made.clean.shape == noisy.scene.shape == (12, 10, 20)
    assert (made.abundance.shape, made.library.shape) == ((4, 12, 10), (4, 20))
    assert made.stripe.shape == noisy.stripe.shape == (20, 10)
    assert made.noise_sigma.shape == noisy.noise_sigma.shape == (20,)


def test_a_noise_case_has_its_figures():
    assert list(CASES) == list(range(9))
    assert (CASES[8].sigma, CASES[8].impulse_rate, CASES[8].striped) == ((0.1, 0.2), 0.05, True)


def test_a_model_from_noise_has_its_bounds(made):
    model = su.Constrained.from_noise(made.scene, sigma=0.05, outlier_rate=0.05)
    assert (model.epsilon, model.eta) == pytest.approx((0.05 * np.sqrt(0.95 * 2400), 0.9 * 0.05 * 2400 / 2))


def test_a_plan_prints_and_gives_a_program_the_same_figures(made, tmp_path):
    files = str(tmp_path / "scene.zarr"), str(tmp_path / "library.csv")
    made.to_zarr(files[0])
    su.write_library(made.library, files[1])
    plan = su.plan(*files, workers=0, tile=(8, 5))
    assert {"Tiles", "Memory", "Disk", "Time"} <= {line.partition(":")[0] for line in str(plan).splitlines()}
    assert tuple(plan.tile) == (8, 5) and plan.scratch_disk == 0
    assert min(plan.worker_memory, plan.result_bytes, plan.seconds) > 0

    said = CliRunner().invoke(main, ["plan", *files, "--workers", "0", "--tile", "8", "--json"])
    figures = json.loads(said.stdout)
    assert [figures[key] for key in ("shape", "bands", "tile", "tiles")] == [[12, 10], 20, [8, 8], 4]
    assert {"rounds", "workers", "threads", "seconds"} <= figures.keys()
    assert {"worker_memory", "gpu_memory", "scratch_disk", "result_bytes"} <= figures.keys()


def test_an_export_names_its_files_and_has_notes(made, tmp_path):
    dates = np.array(["2023-06-01", "2023-07-01"], "datetime64[ns]")
    series = su.unmix(made.scene.compute().expand_dims(time=dates), made.library, workers=0)
    exported = su.export(series, tmp_path / "cover.img")
    assert list(exported.paths) == [tmp_path / "cover_2023-06-01.img", tmp_path / "cover_2023-07-01.img"]
    assert exported.path == exported.paths[0] and exported.path.is_file()
    assert isinstance(exported.notes, list)


@pytest.mark.parametrize(
    ("error", "bases"),
    [
        (errors.InputError, [ValueError]),
        (errors.NoDataError, [errors.InputError]),
        (errors.MissingFileError, [errors.InputError, FileNotFoundError]),
        (errors.InfeasibleError, [errors.InputError]),
        (errors.OutputExistsError, [FileExistsError]),
        (errors.MissingExtraError, [ImportError]),
        (errors.ResourceError, [RuntimeError]),
    ],
)
def test_an_error_is_caught_as_the_manual_says(error, bases):
    assert all(issubclass(error, base) for base in (su.UnmixError, *bases))


def test_a_launchers_failure_has_its_exit_code():
    assert exits.Failure("No workers", exits.NO_RESOURCES).exit_code == 4
