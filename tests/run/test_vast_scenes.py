"""A plan's cost does not grow with the scene."""

import numpy as np
import pytest
import zarr

import scene_unmix as su
from scene_unmix.errors import InputError, ResourceError
from scene_unmix.model import sample
from tests.run.runs import inputs


def test_the_windows_come_in_the_order_of_their_golden_fractions():
    for count in *range(1, 60), 4181, 10_000:
        expected = np.argsort(np.arange(count) * sample.GOLDEN % 1).tolist()
        assert list(sample.golden_order(count)) == expected


def test_a_store_of_forty_billion_pixels(tmp_path):
    scene, library = inputs()
    shape = {"shape": (200_000, 200_000, 30), "chunks": (512, 512, 30)}
    array = zarr.create_array(tmp_path / "vast.zarr", dtype="f4", fill_value=np.nan, **shape)
    with pytest.raises(InputError, match="no data"):
        su.plan(tmp_path / "vast.zarr", library, workers=0)
    array[1000:1040, 70_000:70_036] = scene.values
    with pytest.raises(ResourceError, match=r"needs [\d.]+ [GT]B"):
        su.plan(tmp_path / "vast.zarr", library, workers=0, memory_limit="8GB")
