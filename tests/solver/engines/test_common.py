"""The suite that every engine must pass."""

from dataclasses import replace

import numpy as np
import pytest

from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.problem import REGULARIZERS
from tests.solver.engines import definitions
from tests.solver.engines.cases import OneTile, assert_close, iteration_case, scene_case, tile_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Rows, columns, bands and spectra, on both sides of the sizes at which an engine changes its ways.
TILES = [
    (13, 18, 21, 5),
    (1, 1, 1, 1),
    (1, 37, 16, 8),
    (23, 1, 17, 9),
    (8, 16, 32, 16),
    (5, 131, 7, 17),
    (7, 5, 3, 32),
    (6, 9, 45, 33),
    (3, 4, 230, 240),
]
LAYOUTS = {
    "band sequential": lambda block: np.ascontiguousarray(block.transpose(2, 0, 1)).transpose(1, 2, 0),
    "line interleaved": lambda block: np.ascontiguousarray(block.transpose(0, 2, 1)).transpose(0, 2, 1),
    "transposed": lambda block: np.ascontiguousarray(block.transpose(1, 0, 2)).transpose(1, 0, 2),
    "reversed": lambda block: block[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1],
    "every other": lambda block: block.repeat(2, axis=0).repeat(2, axis=2)[::2, :, ::2],
    "float64": lambda block: block.astype(np.float64),
    "big-endian": lambda block: block.astype(">f4"),
}


def frozen(array):
    view = array.view()
    view.flags.writeable = False
    return view


def check_tile(engine, block, bands, abundance, fit, corner=(0, 0)):
    """Load, cube pass and survey against their definitions, on views of a larger state."""
    rows, members, cols = abundance.shape
    weight = 2.0 ** (np.arange(len(bands)) % 3 - 1)
    values = definitions.weighted(block, bands, weight)
    cube = engine.load(frozen(block), frozen(bands), frozen(weight))
    counts = np.isfinite(values).sum(axis=2)
    np.testing.assert_array_equal(engine.to_host(cube.counts), counts)
    np.testing.assert_array_equal(cube.column_pixels, (counts > 0).sum(axis=0))
    assert cube.voxels == counts.sum()

    start = np.full((rows + 2, 2 * members + 2, cols + 3), 7, np.float32)
    own, pulled = (np.s_[1:-1, first : first + members, 2:-1] for first in (1, members + 1))
    start[own] = abundance
    state = engine.xp.asarray(start.copy())
    fit = fit._replace(spectra=frozen(fit.spectra), stripe=frozen(fit.stripe))
    sums = engine.cube_pass(cube, state[own], state[pulled], fit)
    start[pulled], *expected = definitions.cube_pass(values, abundance, fit)
    assert_close(engine.to_host(state), start)

    scale = frozen(np.linspace(0.5, 2, len(bands)))
    seen = engine.survey(cube, state[own], fit, scale, 2.9, corner)
    expected += definitions.survey(values, abundance, fit, scale, 2.9, corner)
    for found, wanted in zip([*sums, *seen], expected, strict=True):
        assert_close(engine.to_host(found), wanted)


@pytest.mark.parametrize("shape", TILES, ids=str)
def test_cube_kernels_match_their_definitions(engine, shape):
    block, abundance, fit = tile_case(*shape)
    check_tile(engine, block, np.arange(shape[2]), abundance, fit, corner=(shape[2] % 4, shape[3] % 4))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_block_may_lie_in_memory_in_any_way(engine, layout):
    block, abundance, fit = tile_case(6, 7, 19, 3)
    check_tile(engine, LAYOUTS[layout](block), np.arange(19), abundance, fit)


@pytest.mark.parametrize("bands", [[39], [0, 3, 4, 20, 39], range(5, 38)], ids=["one", "scattered", "run"])
def test_only_the_chosen_bands_count(engine, bands):
    _, abundance, fit = tile_case(5, 6, len(bands), 3)
    check_tile(engine, tile_case(5, 6, 40, 3)[0], np.array(bands), abundance, fit)


@pytest.mark.parametrize("members", [3, 40])
def test_a_tile_without_data_pulls_nowhere(engine, members):
    block, abundance, fit = tile_case(5, 6, 7, members)
    check_tile(engine, np.full_like(block, np.nan), np.arange(7), abundance, fit)


@pytest.mark.parametrize("threshold", [2, np.float64(0.3), 1e30], ids=repr)
def test_a_threshold_may_be_any_kind_of_number(engine, threshold):
    block, abundance, fit = tile_case(5, 6, 7, 3)
    check_tile(engine, block, np.arange(7), abundance, fit._replace(threshold=threshold))


def check_iteration(engine, start, step, offset):
    state = engine.xp.asarray(start.copy())
    arrays = {name: frozen(value) for name, value in vars(step).items() if isinstance(value, np.ndarray)}
    engine.iterate(state, replace(step, **arrays), frozen(offset))
    found, expected = engine.to_host(state), definitions.iterate(start, step, offset)
    assert found.dtype == np.float32
    assert_close(found, expected)


@pytest.mark.parametrize("grouped", [True, False], ids=["grouped", "separate"])
@pytest.mark.parametrize(
    "shape",  # rows, columns, spectra, channels
    [
        (9, 18, 5, 5),
        (1, 1, 1, 1),
        (1, 21, 8, 3),
        (12, 1, 9, 9),
        (5, 15, 3, 0),
        (5, 16, 16, 20),
        (4, 7, 4, 395),
        (4, 7, 17, 17),
        (3, 5, 32, 40),
        (5, 18, 33, 33),
        (3, 5, 40, 0),
        (2, 3, 240, 300),
    ],
    ids=str,
)
def test_iterations_match_their_definition(engine, shape, grouped):
    check_iteration(engine, *iteration_case(*shape, grouped))


def test_a_whole_round_with_whole_numbers_for_weights(engine):
    state, step, offset = iteration_case(6, 7, 3, 3, True, iterations=10)
    step = replace(step, relaxation=1, data_weight=1, keep=1, map_bound=0, image_step=1, image_bound=2)
    check_iteration(engine, state, step, offset)


@pytest.mark.parametrize("members", [4, 35])
def test_an_iteration_reaches_one_pixel(engine, members):
    """This is what lets a tile with a halo stand for the whole scene."""
    start, step, offset = iteration_case(12, 12, members, 4, True, iterations=3)
    nudged = start.copy()
    nudged[5, 3:, 6] += 1
    states = [engine.xp.asarray(state) for state in (start, nudged)]
    for state in states:
        engine.iterate(state, step, offset)
    y, x = np.nonzero((engine.to_host(states[0]) != engine.to_host(states[1])).any(axis=1))
    assert np.maximum(np.abs(y - 5), np.abs(x - 6)).max() == 3


@pytest.mark.parametrize(("regularizer", "members"), [*((name, 4) for name in REGULARIZERS), ("htv", 34)])
def test_the_tile_functions_give_the_reference_answer(engine, regularizer, members):
    scene, problem = scene_case(regularizer, members)
    found, totals = OneTile(engine, scene, problem).advance(5).finish()
    expected, expected_totals = OneTile(ArrayEngine(), scene, problem).advance(5).finish()
    # Loose, since a residual that rounds across the threshold changes the path, though not the limit.
    for name in ("abundance", "residual_rmse", "misfit", "linkage"):
        assert type(getattr(found, name)) is np.ndarray
        assert_close(getattr(found, name), getattr(expected, name), 1e-2)
    assert totals.penalty == pytest.approx(expected_totals.penalty, rel=1e-3)


def test_mix_multiplies_each_pixel_of_a_view(engine):
    rng = np.random.default_rng(0)
    matrix, state = rng.normal(size=(3, 5)), rng.normal(size=(4, 9, 37)).astype(np.float32)
    mixed = engine.mix(matrix, engine.xp.asarray(state)[1:, 2:7, 3:])
    assert_close(engine.to_host(mixed), matrix @ state[1:, 2:7, 3:])


@pytest.mark.parametrize("members", [4, 34])
def test_a_run_repeats_to_the_bit(engine, members):
    first, second = (OneTile(engine, *scene_case(members=members)).advance(2) for _ in range(2))
    np.testing.assert_array_equal(engine.to_host(first.state), engine.to_host(second.state))
    np.testing.assert_array_equal(first.shared.stripe, second.shared.stripe)
