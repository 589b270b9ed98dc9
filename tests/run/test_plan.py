import math
import re
from dataclasses import replace
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scene_unmix.core.text import format_size, parse_size
from scene_unmix.core.windows import size_of
from scene_unmix.errors import InputError, ResourceError
from scene_unmix.run.cluster.runner import Worker
from scene_unmix.run.costs import Costs
from scene_unmix.run.plan import Plan, choose_tile, lay_out
from scene_unmix.run.scratch import Place
from scene_unmix.run.tasks import Tiling
from scene_unmix.solver.planes import Planes

GB = 10**9
LARGE = Costs((4096, 2048), (256, 256), 200, 200, False, 200, Planes(4, 4), 15)


def plan(costs=LARGE, tile=None, count=2, **worker):
    worker = {"threads": 1, "memory": 16 * GB, "disk": 100 * GB} | worker
    workers = [Worker(str(number), **worker) for number in range(count)]
    grid = Tiling(costs.shape, tile or choose_tile(costs, workers))
    return Plan(costs, grid, False, lay_out(costs, grid, workers))


def test_what_fits_is_kept_in_memory_in_whole_chunks():
    roomy = plan()
    assert {*roomy.cube_places, *roomy.state_places} == {Place.MEMORY} and not roomy.scratch_disk
    assert all(side % 256 == 0 for side in roomy.tile)
    assert roomy.homes == sorted(roomy.homes) and roomy.homes.count("0") == roomy.homes.count("1")


def test_a_large_cluster_gets_tiles_that_the_scheduler_can_keep_up_with():
    terabyte = replace(LARGE, shape=(50_000, 50_000), planes=Planes(10, 10))
    chosen, small = (plan(terabyte, tile, 100, threads=8, memory=96 * GB) for tile in (None, (256, 256)))
    assert chosen.fits and min(chosen.tile) > 900 and chosen.seconds < small.seconds / 5


def test_what_does_not_fit_goes_to_disk_and_then_back_to_the_source():
    tight = plan(memory=int(1.5 * GB))
    assert Place.DISK in tight.cube_places and Place.SOURCE not in tight.cube_places
    diskless = plan(memory=3 * GB, disk=0)
    assert Place.SOURCE in diskless.cube_places and set(diskless.state_places) == {Place.MEMORY}
    tight.check(), diskless.check()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"memory": 200_000_000}, r"needs \d+ MB of memory and has 200 MB"),
        ({"memory": GB, "tile": (2048, 2048)}, "of memory and has 1 GB.*smaller tiles"),
        ({"memory": GB, "disk": 10**6}, "of scratch disk and has 1 MB"),
        ({"device_memory": 10**8, "tile": (1024, 1024)}, "of GPU memory and has 100 MB"),
    ],
)
def test_a_refusal_names_both_numbers(settings, words):
    with pytest.raises(ResourceError, match=words):
        plan(**settings).check()


@pytest.mark.parametrize(
    ("settings", "advised", "useless"),
    [
        ({"memory": 200_000_000, "host": "one"}, "fewer workers", "add workers|smaller tiles"),
        ({"memory": 200_000_000, "tile": (512, 512)}, "more memory", "workers|smaller tiles"),
        ({"memory": GB, "disk": 10**8, "host": "one"}, "add workers on other machines", "fewer"),
    ],
)
def test_a_refusal_advises_only_what_can_help(settings, advised, useless):
    with pytest.raises(ResourceError, match=advised) as refusal:
        plan(**settings).check()
    assert not re.search(useless, str(refusal.value).partition(": ")[2])


def test_a_plan_never_walks_through_its_tiles(monkeypatch):
    monkeypatch.setattr(Tiling, "window", None)
    vast = plan(replace(LARGE, shape=(200_000, 200_000)), tile=(16, 16), count=3)
    assert [load.tiles for load in vast.loads] == [52_083_333, 52_083_334, 52_083_333]
    assert "156250000 of 16 x 16" in str(vast) and not vars(vast).keys() & {"cube_places", "homes"}


@given(st.tuples(st.integers(1, 30), st.integers(1, 30)), st.tuples(st.integers(1, 9), st.integers(1, 9)))
def test_the_pixels_before_a_tile(shape, tile):
    grid = Tiling(shape, tile)
    areas = [math.prod(size_of(grid.window(index))) for index in range(len(grid))]
    assert [grid.pixels_before(index) for index in range(len(grid) + 1)] == [0, *accumulate(areas)]


def test_a_gpu_holds_what_fits_on_it():
    small = plan(device_memory=4 * GB)
    assert all(0 < load.device_memory <= 4 * GB for load in small.loads)
    assert set(small.cube_places) == {Place.MEMORY, Place.DISK} and not small.on_host[0]
    assert "GPU memory" in str(small) and "GPU memory" not in str(plan())


def test_a_scene_stored_by_line_gets_wide_tiles_when_it_must_be_read_again():
    rows, cols = plan(replace(LARGE, chunks=(1, 2048)), memory=3 * GB, disk=0).tile
    assert cols > 4 * rows


@given(
    shape=st.tuples(st.integers(1, 5000), st.integers(1, 5000)),
    chunk=st.sampled_from([1, 50, 256]),
    members=st.integers(1, 30),
    count=st.integers(1, 9),
    threads=st.integers(1, 4),
    memory=st.integers(2 * GB, 30 * GB),
)
def test_a_chosen_plan_fits_and_houses_every_tile(shape, chunk, members, count, threads, memory):
    chunks = tuple(min(chunk, size) for size in shape)
    costs = replace(LARGE, shape=shape, chunks=chunks, planes=Planes(members, members))
    chosen = plan(costs, count=count, threads=threads, memory=memory)
    if chosen.fits:
        assert chosen.worker_memory <= 0.8 * memory
    else:
        assert math.prod(shape) * members > 10**7
    assert len(chosen.homes) == len(chosen.cube_places) == len(chosen.grid)


def test_sizes():
    assert [parse_size("size", text) for text in ("2GB", "1.5 GiB", "500m", 3e9)] == [
        2 * GB,
        3 * 2**29,
        GB // 2,
        3 * GB,
    ]
    assert [format_size(size) for size in (12, 999_900, 1.5e9)] == ["12 B", "1 MB", "1.5 GB"]
    for text in "lots", "-1GB", "2", True:
        with pytest.raises(InputError, match="such as 2GB"):
            parse_size("size", text)
