"""What the GPU engines promise beyond their answers, and that the stand-in would notice a breach."""

import numpy as np
import pytest

from scene_unmix.solver.engines import cuda
from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.cuda import CudaEngine
from scene_unmix.solver.problem import REGULARIZERS
from scene_unmix.solver.shared import EDGE_ROUNDS
from tests.solver.engines.cases import OneTile, iteration_case, scene_case, tile_case
from tests.solver.engines.stand_in import StandIn


@pytest.mark.parametrize("kind", [CudaEngine, ArrayEngine])
@pytest.mark.parametrize(("regularizer", "members"), [*((name, 4) for name in REGULARIZERS), ("htv", 34)])
def test_a_round_waits_only_at_its_end_and_only_for_sums(stand_in, kind, regularizer, members):
    scene, problem = scene_case(regularizer, members)
    tile = OneTile(kind(stand_in), scene, problem)
    for _ in range(max(EDGE_ROUNDS) + 1):
        stand_in.log.clear()
        tile.advance()
        kinds = [kind for kind, _, _ in stand_in.log]
        assert set(kinds[kinds.index("wait") :]) == {"wait"}
        moved = [shape for kind, shape, _ in stand_in.log if kind != "launch"]
        assert not any(len(scene) in shape for shape in moved), "only sums down the columns may cross"
        assert stand_in.owns(tile.state)


@pytest.mark.parametrize("channels", [0, 5, 395])
def test_an_iteration_is_two_launches_whatever_the_regularizer(stand_in, channels):
    state, step, offset = iteration_case(4, 5, 5, channels, grouped=channels == 5, iterations=10)
    CudaEngine(stand_in).iterate(stand_in.asarray(state), step, offset)
    assert [what for kind, what, _ in stand_in.log if kind == "launch"] == ["start", *["primal", "dual"] * 10]


@pytest.mark.parametrize(("members", "blas"), [(32, False), (33, True)])
def test_large_working_sets_use_blas(stand_in, members, blas):
    engine = CudaEngine(stand_in)
    block, abundance, fit = tile_case(3, 4, 5, members)
    cube = engine.load(block, np.arange(5), np.ones(5))
    engine.cube_pass(cube, stand_in.asarray(abundance), stand_in.asarray(abundance), fit)
    assert (("launch", "matmul", 0) in stand_in.log) == blas


@pytest.mark.parametrize("members", [4, 12, 20, 34])
@pytest.mark.parametrize("regularizer", ["htv", "hsstv"])
def test_the_order_of_threads_changes_nothing(stand_in, regularizer, members):
    """A thread that read what another writes in the same launch would show here."""
    runs = []
    for stand_in.backwards in (False, True):
        tile = OneTile(CudaEngine(stand_in), *scene_case(regularizer, members)).advance()
        runs.append((stand_in.asnumpy(tile.state), tile.shared.stripe, tile.finish()[0].residual_rmse))
    for forwards, backwards in zip(*runs, strict=True):
        np.testing.assert_array_equal(forwards, backwards)


def test_a_large_block_goes_up_in_slabs(stand_in, monkeypatch):
    block = tile_case(11, 6, 7, 1)[0]
    whole = CudaEngine(stand_in).load(block, np.arange(7), np.ones(7))
    monkeypatch.setattr("scene_unmix.solver.engines.array.SLAB_BYTES", block[:3].nbytes)
    stand_in.log.clear()
    pieced = CudaEngine(stand_in).load(block, np.arange(7), np.ones(7))
    assert max(size for kind, _, size in stand_in.log if kind == "upload") == block[:3].nbytes
    np.testing.assert_array_equal(stand_in.asnumpy(pieced.values), stand_in.asnumpy(whole.values))
    assert pieced.voxels == whole.voxels


def test_what_a_kernel_would_misread_is_refused(stand_in):
    engine = CudaEngine(stand_in)
    state, step, offset = iteration_case(4, 5, 3, 3, True)
    with pytest.raises(ValueError, match="contiguous"):
        engine.iterate(stand_in.asarray(state)[::2], step, offset)
    with pytest.raises(IndexError):
        engine.load(np.ones((2, 2, 3), np.float32), np.array([0, 3]), np.ones(2))


@pytest.mark.parametrize(
    "misuse",
    [
        lambda xp, array: np.asarray(array),
        lambda xp, array: np.sqrt(array),
        lambda xp, array: np.stack([array, array]),
        lambda xp, array: array + np.ones(3),
        lambda xp, array: np.ones(3) * array,
        lambda xp, array: xp.maximum(array, np.ones(3)),
        lambda xp, array: xp.abs(np.ones(3)),
        lambda xp, array: array.__setitem__(..., np.ones(3)),
        lambda xp, array: np.ones(3).__setitem__(..., array),
    ],
)
def test_the_stand_in_refuses_to_mix_host_and_device(misuse):
    xp = StandIn()
    with pytest.raises(TypeError):
        misuse(xp, xp.zeros(3))


def test_the_stand_in_counts_hidden_waits():
    xp = StandIn()
    array = xp.zeros(3)
    assert not array.sum() > 0 and float(array[0]) == 0 and array[array > 0].size == 0
    assert [kind for kind, _, _ in xp.log].count("wait") == 3


@pytest.mark.parametrize(
    ("position", "wrong", "error"),
    [
        (7, lambda xp: [1.5], TypeError),  # a double
        (7, lambda xp: [2], TypeError),
        (7, lambda xp: [], TypeError),
        (4, lambda xp: [np.float32(2)], TypeError),
        (0, lambda xp: [np.zeros(24, np.float32)], TypeError),
        (0, lambda xp: [xp.zeros(24)], TypeError),
        (3, lambda xp: [xp.zeros(47, dtype=np.float32)], AssertionError),  # one number short
    ],
)
def test_the_shim_refuses_a_wrong_launch(stand_in, position, wrong, error):
    launch = cuda.Kernels(stand_in, cuda.source(cuda.GENERAL)).launch
    args = [*(stand_in.zeros(size, dtype=np.float32) for size in (24, 12, 24, 48)), 2, 3, 4, np.float32(1)]
    launch("clip_residual", 12, *args)
    args[position : position + 1] = wrong(stand_in)
    with pytest.raises(error):
        launch("clip_residual", 12, *args)
