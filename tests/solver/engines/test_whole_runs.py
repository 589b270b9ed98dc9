"""`unmix` from end to end on a GPU, or on the stand-in for one."""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.errors import MissingExtraError, ResourceError
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.run import plan as planner
from scene_unmix.run.scratch import Place
from scene_unmix.solver.devices import count_gpus, get_engine
from scene_unmix.solver.problem import HALO
from tests.run.cluster.test_clusters import client  # noqa: F401
from tests.run.runs import after_rounds
from tests.solver.engines.cases import assert_close
from tests.solver.engines.stand_in import StandIn

pytestmark = [
    pytest.mark.filterwarnings("ignore::scene_unmix.ConvergenceWarning"),
    pytest.mark.usefixtures("unchecked"),
]

PAPER = su.Constrained(lambda1=0.3, lambda2=0.5, lambda3=0.1, epsilon=12.0, eta=800.0)
RUNS = {
    "default": (10, {"standard_errors": True}),
    "stripes along rows": (10, {"stripes": "rows", "regularizer": "sstv"}),
    "constrained": (10, {"model": PAPER, "stripes": "columns"}),
    "240 spectra, all fitted at the end": (240, {}),
    "working set for cuBLAS": (34, {"screen": False}),
}


@cache
def inputs(library_size=10, shape=(24, 30), bands=48):
    made = make_scene(shape, bands=bands, library_size=library_size)
    scene = made.scene.compute()
    scene[2:5, 14:18] = np.nan
    return scene, made.library


@pytest.fixture(params=["stand-in", pytest.param("GPU", marks=pytest.mark.gpu)])
def gpu(request, install_cupy):
    if request.param == "stand-in":
        install_cupy(request.getfixturevalue("stand_in"))
    elif not count_gpus():
        pytest.skip("needs CuPy and a CUDA device")


@pytest.mark.parametrize("run", RUNS)
def test_tiles_on_a_gpu_give_the_answer_of_the_cpu(gpu, run):
    size, options = RUNS[run]
    scene, library = inputs(size)
    expected = su.unmix(scene, library, device="cpu", max_rounds=6, **options)
    assert expected.attrs["rounds"]
    for engine in ("cuda", "array"):
        found = su.unmix(scene, library, engine=engine, tile=(24, 16), max_rounds=6, **options)
        assert (found.attrs["device"], found.attrs["engine"]) == ("cuda", engine)
        for name in expected.data_vars.keys() & {"abundance", "abundance_error", "residual_rmse", "stripe"}:
            assert_close(found[name].to_numpy(), expected[name].to_numpy(), 1e-2)
        assert found.attrs["objective"] == pytest.approx(expected.attrs["objective"], rel=1e-3)


@pytest.mark.parametrize("slow", [False, True], ids=["a quick GPU", "a slow GPU"])
def test_a_clean_scene_is_only_fitted_and_on_the_faster_device(install_cupy, stand_in, fit_seconds, slow):
    made = make_scene((24, 30), bands=48)
    library = made.library.to_numpy()
    scene = made.abundance.transpose("y", "x", ...).to_numpy()[..., :4] @ library[:4]
    library = library[1:] * np.linspace(0.9, 1.1, 48)  # An exact one would be given rounds.
    scene[2:5, 4:8] = np.nan
    expected = su.unmix(scene, library, device="cpu")
    install_cupy(stand_in)
    fit_seconds["cuda"] *= 100 if slow else 1
    get_engine()
    stand_in.log.clear()
    found = su.unmix(scene, library)
    assert (found.attrs["rounds"], found.attrs["engine"]) == (0, "cuda+numba" if slow else "cuda")
    assert {what for kind, what, _ in stand_in.log if kind == "launch"} == (
        set() if slow else {"zeros", "fit"}
    )
    np.testing.assert_allclose(found.abundance, expected.abundance, atol=1e-6)


def test_only_halos_and_sums_cross_between_rounds(install_cupy, stand_in):
    install_cupy(stand_in)
    scene, library = inputs(4, (48, 60))
    options = {"tile": (48, 30), "stripes": "columns", "screen": False, "tol": 1e-9}
    planes = su.plan(scene, library, **options).costs.planes
    traffic = []
    for rounds in (5, 6):
        stand_in.log.clear()
        su.unmix(scene, library, max_rounds=rounds, **options)
        traffic.append(
            [sum(size for kind, _, size in stand_in.log if kind == way) for way in ("wait", "upload")]
        )
    down, up = np.diff(traffic, axis=0)[0]
    halos, stripes = 2 * 4 * 48 * HALO * planes.count, 4 * 60 * 48
    assert halos + stripes <= down <= halos + 1.2 * stripes
    assert halos + stripes <= up <= halos + 3 * stripes


@pytest.mark.parametrize("engine", ["cuda", "array"])
@pytest.mark.parametrize(
    ("size", "bands", "options"),
    [
        (10, 200, {}),
        (10, 24, {"regularizer": "hsstv"}),
        (34, 48, {"screen": False, "tile": 20}),
        (240, 48, {}),
    ],
    ids=["many bands", "many channels", "many spectra", "the whole library"],
)
def test_the_plan_covers_the_memory_used_on_the_device(install_cupy, stand_in, engine, size, bands, options):
    install_cupy(stand_in)
    scene, library = inputs(size, (28, 31), bands)
    (load,) = su.plan(scene, library, engine=engine, **options).loads
    stand_in.peak = 0
    su.unmix(scene, library, engine=engine, max_rounds=4, **options)
    assert 0.25 * load.device_memory < stand_in.peak <= load.device_memory
    assert stand_in.held == 0


@pytest.mark.parametrize("bound", ["memory", "limit"], ids=["a small card", "CUPY_GPU_MEMORY_LIMIT"])
def test_a_scene_larger_than_the_device_passes_through_it(install_cupy, stand_in, bound):
    scene, library = inputs(4, (48, 60))
    options = {"tile": 16, "max_rounds": 3, "screen": False}
    expected = su.unmix(scene, library, device="cpu", **options)
    install_cupy(stand_in)
    memory = su.plan(scene, library, **options).loads[0].device_memory // 2
    small = install_cupy(StandIn(**{bound: memory}))
    plan = su.plan(scene, library, **options)
    assert Place.DISK in plan.state_places and set(plan.cube_places) != {Place.MEMORY}
    small.peak = 0
    assert_close(
        su.unmix(scene, library, **options).abundance.to_numpy(), expected.abundance.to_numpy(), 1e-2
    )
    assert small.peak < memory
    with pytest.raises(ResourceError, match="GPU memory"):
        su.unmix(scene, library, tile=60, screen=False)


@pytest.mark.parametrize("engine", ["cuda", "array"])
def test_spilled_cubes_and_states_go_up_one_slab_at_a_time(install_cupy, stand_in, monkeypatch, engine):
    install_cupy(stand_in)
    scene, library = inputs(60)  # which is screened, so that the evidence is weighed too
    library = library.drop_vars("class")
    options, slab = {"engine": engine, "max_rounds": 6}, 20_000
    expected, load = su.unmix(scene, library, **options), planner.load_of
    spilled = {"states_in_memory": 0, "cubes_in_memory": 0, "cubes_on_disk": 1}
    monkeypatch.setattr(planner, "load_of", lambda *given: replace(load(*given), **spilled))
    monkeypatch.setattr("scene_unmix.solver.engines.array.SLAB_BYTES", slab)
    stand_in.log.clear()
    assert_close(
        su.unmix(scene, library, **options).abundance.to_numpy(), expected.abundance.to_numpy(), 1e-4
    )
    uploads = [(size, after[0]) for (kind, _, size), after in pairwise(stand_in.log) if kind == "upload"]
    assert slab / 2 < max(uploads)[0] <= slab
    assert {after for size, after in uploads if size > slab / 2} == {"wait"}


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_gpu_that_fills_up_in_mid_run_gives_an_error_free_of_cupy(install_cupy, stand_in, request, on_dask):
    install_cupy(stand_in)
    where = {"client": request.getfixturevalue("client")} if on_dask else {}
    with (
        after_rounds({2: lambda: setattr(stand_in, "limit", 1)}),
        pytest.raises(ResourceError, match=r"GPU ran out of memory \(Out of memory allocating") as caught,
    ):
        su.unmix(*inputs(), **where)
    assert caught.value.__cause__ is caught.value.__context__ is None


def test_checkpoints_and_an_output_store_change_nothing(gpu, tmp_path):
    scene, library = inputs()
    options = {"tile": 16, "max_rounds": 3, "device": "cuda"}
    stored = su.unmix(scene, library, output=tmp_path / "out.zarr", checkpoint_every=0, **options)
    np.testing.assert_array_equal(stored.abundance, su.unmix(scene, library, **options).abundance)


def test_asking_for_a_gpu_that_is_not_there_leaves_no_output(install_cupy, tmp_path):
    install_cupy(None)
    with pytest.raises(MissingExtraError, match="gpu"):
        su.unmix(*inputs(), output=tmp_path / "out.zarr", device="cuda")
    assert not (tmp_path / "out.zarr").exists()


CUPY_WITH_ONE_GPU = """
import os, sys
from pathlib import Path
from tests.solver.engines.stand_in import StandIn

def count(claim=Path(__file__).with_name("claim")):
    try:
        claim.symlink_to(str(os.getpid()))
    except FileExistsError:
        pass
    return int(claim.readlink().name == str(os.getpid()))

sys.modules["cupy"] = StandIn()
sys.modules["cupy"].cuda.runtime.getDeviceCount = count
"""


def test_a_cluster_may_mix_gpus_and_cpus(install_cupy, tmp_path, monkeypatch):
    """The first worker to ask finds a GPU, and the other does not. The stand-in's arrays refuse to travel."""
    (tmp_path / "cupy.py").write_text(CUPY_WITH_ONE_GPU)
    (tmp_path / "sitecustomize.py").write_text("import cupy")
    install_cupy(None)
    scene, library = inputs()
    expected = su.unmix(scene, library, device="cpu", max_rounds=4)
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    monkeypatch.syspath_prepend(tmp_path)
    found = su.unmix(scene, library, workers=2, engine="array", tile=15, max_rounds=4)
    assert found.attrs["device"] == "cpu+cuda"
    assert_close(found.abundance.to_numpy(), expected.abundance.to_numpy(), 1e-2)
