"""Finding the data of a scene that is nearly all cloud."""

import dask.array as da
import numpy as np
import pytest

from scene_unmix.readers.scenes.reader import WindowReader, array_cube
from scene_unmix.run import inputs
from scene_unmix.run.cluster.runner import ThreadRunner


@pytest.mark.parametrize("store", [np.asarray, lambda cube: da.from_array(cube, (70, 50, 2))])
def test_the_squares_with_data_are_found_however_the_scene_is_stored(store, monkeypatch):
    monkeypatch.setattr(inputs, "SEARCH_BYTES", 70 * 50 * 8)
    cube = np.full((200, 130, 2), np.nan, np.float32)
    cube[71, 49, 1] = cube[199, 129] = 0.2
    runner = ThreadRunner(1, None, "cpu", "auto")
    found = inputs.regions_with_data(WindowReader(array_cube(store(cube))), runner)
    runner.close()
    assert found == [(slice(48, 96), slice(48, 96)), (slice(192, 200), slice(96, 130))]
