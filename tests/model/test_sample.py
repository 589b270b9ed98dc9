import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from scene_unmix.errors import InputError
from scene_unmix.model.sample import SAMPLE_PIXELS, has_data, sample_scene


def sampled(cube):
    return sample_scene(cube.shape, lambda windows: [cube[window] for window in windows])


def test_a_small_scene_is_taken_whole():
    cube = np.random.default_rng(0).random((30, 20, 2), dtype=np.float32)
    np.testing.assert_array_equal(sampled(cube).windows[0], cube)


@pytest.mark.parametrize("shape", [(900, 700), (1, 100_000), (100_000, 2)])
def test_a_large_scene_gives_a_bounded_sample_from_end_to_end(shape):
    cube = np.stack(np.indices(shape), axis=-1).astype(np.float32)
    sample, axis = sampled(cube), np.argmax(shape)
    assert SAMPLE_PIXELS / 2 < has_data(sample.windows).sum() <= SAMPLE_PIXELS
    assert 4000 < len(sample.pixels) < 16_000
    tenths = np.histogram(sample.pixels[:, axis], 10, (0, shape[axis]))[0] / len(sample.pixels)
    assert tenths.min() > 0.05


def test_the_scattered_pixels_hold_each_kind_of_ground_in_its_share():
    field = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2, mode="wrap") > 0.05
    ground = field.repeat(8, axis=0).repeat(8, axis=1).astype(np.float32)
    for repeats in 1, 3, 8:
        cube = np.broadcast_to(np.tile(ground, (repeats, repeats))[..., None], (512 * repeats,) * 2 + (10,))
        assert sampled(cube).pixels.mean() == pytest.approx(ground.mean(), abs=0.03)


def test_the_one_corner_with_data_is_found():
    cube = np.full((700, 700, 2), np.nan, np.float32)
    cube[5:10, 590:600] = 1
    assert len(sampled(cube).pixels) == 50


@pytest.mark.parametrize(("shape", "cause"), [((0, 5, 3), "empty"), ((300, 300, 2), "no data")])
def test_a_scene_with_nothing_in_it_is_refused(shape, cause):
    with pytest.raises(InputError, match=cause):
        sampled(np.full(shape, np.inf, np.float32))
