import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import scene_unmix as su
from scene_unmix.core.windows import size_of, within
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.run.tasks import Tiling
from tests.run.runs import UNCONVERGED, assert_same, inputs

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)
sides = st.integers(1, 36)


@given(st.tuples(sides, sides), st.tuples(st.integers(3, 40), st.integers(3, 40)))
def test_a_tile_and_its_neighbours_fill_its_frame_exactly_once(shape, tile):
    grid = Tiling(shape, tile)
    assert sum(np.prod(size_of(grid.window(index))) for index in range(len(grid))) == np.prod(shape)
    for index in range(len(grid)):
        frame = grid.frame(index)
        covered = np.zeros(frame.shape, int)
        covered[frame.rows, frame.cols] += 1
        for other in grid.neighbours(index):
            covered[within(grid.window(other), grid.haloed(index))] += 1
            assert index in grid.neighbours(other)
        assert (covered == 1).all()


@settings(max_examples=10)
@given(
    shape=st.tuples(sides, sides),
    tile=st.tuples(st.integers(5, 25), st.integers(5, 25)),
    stripes=st.sampled_from(["auto", "columns", "rows", "none"]),
    regularizer=st.sampled_from(["htv", "hsstv", "none"]),
    gaps=st.booleans(),
)
@example(shape=(40, 36), tile=(17, 11), stripes="auto", regularizer="htv", gaps=False)
@example(shape=(1, 36), tile=(1, 3), stripes="auto", regularizer="htv", gaps=False)
@example(shape=(36, 1), tile=(1, 1), stripes="auto", regularizer="htv", gaps=True)
@example(shape=(23, 36), tile=(6, 7), stripes="rows", regularizer="sstv", gaps=True)
def test_tiled_equals_untiled(shape, tile, stripes, regularizer, gaps):
    scene, library = inputs()
    scene = scene[: shape[0], : shape[1]].copy()
    if gaps:
        scene[: shape[0] // 2, : (shape[1] + 1) // 2] = np.nan  # Whole tiles are empty.
    whole, tiled = (
        su.unmix(scene, library, tile=size, stripes=stripes, regularizer=regularizer, max_rounds=40)
        for size in (99, tile)
    )
    assert_same(tiled, whole, 1e-6)
    assert tiled.attrs["objective"] == pytest.approx(whole.attrs["objective"], rel=1e-4, abs=1e-2)


@pytest.mark.parametrize("case", [0, 3, 5])
def test_tiles_round_alike_where_the_library_would_magnify_any_difference(case):
    made = make_scene((30, 70), bands=16, materials=7, library_size=200, case=case)
    whole, tiled = (su.unmix(made.scene.values, made.library, tile=size) for size in (99, (8, 17)))
    assert_same(tiled, whole, 1e-7)


def test_tiled_equals_untiled_under_the_constraints():
    scene, library = inputs()
    model = su.Constrained.from_noise(scene, 0.05, 0.05, alpha=1.1)
    whole, tiled = (su.unmix(scene, library, model=model, tile=size, max_rounds=30) for size in (99, 13))
    assert_same(tiled, whole, 1e-4)
    assert whole.attrs["model"] == "constrained" and whole.attrs["epsilon"] == model.epsilon


def test_stripes_along_rows_are_the_transposed_problem(tmp_path):
    scene, library = inputs()
    options = {"model": su.Constrained.from_noise(scene, 0.05, 0.05, alpha=1.1), "max_rounds": 5}
    upright = su.unmix(scene, library, stripes="columns", **options)
    turned = scene.values.transpose(1, 0, 2)
    for output in None, tmp_path / "out.zarr":
        result = su.unmix(turned, library, stripes="rows", tile=(10, 30), output=output, **options)
        assert result["stripe"].dims == ("band", "y") and result.attrs["tile"] == [10, 30]
        np.testing.assert_allclose(
            result["abundance"].transpose(..., "x", "y"), upright["abundance"], atol=1e-4
        )
        np.testing.assert_allclose(result["stripe"], upright["stripe"], atol=1e-4)


@pytest.mark.parametrize("stripes", ["columns", "rows"])
@pytest.mark.parametrize("stored", [False, True])
def test_skipping_what_has_no_data_changes_nothing(stripes, stored, tmp_path, monkeypatch):
    scene, library = inputs(library_size=12)
    y, x = np.indices(scene.shape[:2])
    scene.values[np.abs(x - 0.7 * y - 4) > 6] = np.nan
    scene[30, 2, 15:] = 0.3  # a lone pixel, which lacks some bands
    output = tmp_path / "out.zarr" if stored else None
    cropped = su.unmix(scene, library, stripes=stripes, tile=(17, 14), output=output, standard_errors=True)
    monkeypatch.setattr("scene_unmix.solver.tile.WORTH_CROPPING", -1)
    whole = su.unmix(scene, library, stripes=stripes, standard_errors=True)
    assert_same(cropped, whole, 1e-4)
    assert cropped["flag_pixels"].sel(flag="no_data") == scene.isnull().all("band").sum()
