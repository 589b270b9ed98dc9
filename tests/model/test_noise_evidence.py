import numpy as np
import pytest

from scene_unmix.model.noise import find_stripes, white_noise
from tests.scenes import truth

RNG = np.random.default_rng(0)


def textured(bands):
    """Ground that changes from each pixel to the next as much as noise would."""
    return (RNG.dirichlet(np.ones(4), (1, 48, 48)) @ truth(bands=bands)[1][:4]).astype(np.float32)


@pytest.mark.parametrize("bands", [6, 10, 100])
def test_texture_is_no_noise_and_noise_is_measured_beneath_it(bands):
    ground = textured(bands)
    assert white_noise(ground, 1).max() < 1e-5
    noisy = ground + RNG.normal(0, 0.003, ground.shape)
    assert np.median(white_noise(noisy, 1)) == pytest.approx(0.003, rel=0.12)


@pytest.mark.parametrize("bands", [6, 100])
@pytest.mark.parametrize("width", [2, 3, 8])
def test_fields_that_run_down_the_columns_are_no_stripes(bands, width):
    fields = truth(bands=bands, library_size=48)[1].repeat(width, axis=0)[:48]
    ground = 0.9 * fields + 0.1 * textured(bands) + RNG.normal(0, 0.002, (1, 48, 48, bands))
    assert find_stripes(ground.astype(np.float32)) == "none"


@pytest.mark.parametrize("bands", [6, 100])
def test_stripes_far_below_the_texture_are_found(bands):
    ground = textured(bands) + RNG.normal(0, 0.002, (1, 48, 48, bands)) + RNG.normal(0, 0.003, (48, bands))
    assert (find_stripes(ground), find_stripes(ground.swapaxes(1, 2))) == ("columns", "rows")
