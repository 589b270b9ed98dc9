"""Series, corrections and batches that release 0.3.0 stored, finished or not, through public names only."""

import json
import shutil
import tarfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scene_unmix as su
from tests.stored import release_0_3_0 as release
from tests.stored.release_0_3_0 import DATES, EMPTY, HAZY, TILES

pytestmark = pytest.mark.filterwarnings("ignore::scene_unmix.ResultWarning")

FINISHED = "series", "corrected-scene", "corrected-series", "batch"
# 0.3.0 counted a hazy date's pixels as clear. Later releases flag them, which changes these on that date.
OF_CLEAR_PIXELS = {
    *("flags", "flag_pixels", "flagged_pixels", "clear_share"),
    *("class_cover", "mean_fraction", "outlier_share"),
}
FIGURES = {"complete", "converged", "pixels", "flagged_pixels", "rmse", "rounds", "dates", "empty_dates"}


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    unpacked = tmp_path_factory.mktemp("release")
    with tarfile.open(release.ARCHIVE) as archive:
        archive.extractall(unpacked)
    return unpacked


@pytest.fixture(autouse=True)
def input_files(folder):
    pytest.importorskip("rasterio")
    with release.served(folder):
        yield


@pytest.fixture(scope="session")
def opened(folder):
    return cache(lambda name: su.open_result(folder / name))


@pytest.fixture
def copy(folder, tmp_path):
    return lambda name: shutil.copytree(folder / name, tmp_path / name)


def noted(folder, name):
    return json.loads((folder / "expected" / f"{name}.json").read_text("utf-8"))


def expected(folder, name):
    about = noted(folder, name)
    with np.load(folder / "expected" / f"{name}.npz") as values:
        variables = {key: (dims, values[key]) for key, dims in about["dims"].items()}
    return xr.Dataset(variables, attrs=about["attrs"])


def assert_as_released(result, then, tolerance=1e-5):
    """A later release may add variables, attributes and flags."""
    result = result.compute(scheduler="synchronous").sel(flag=then["flag"].values)
    hazy = "hazy" in then and then["hazy"].values.any()
    for name, old in then.variables.items():
        new = result[name].variable
        assert new.sizes == old.sizes and new.dims == old.dims, name
        if hazy and name in OF_CLEAR_PIXELS:
            new, old = (item.isel(time=~then["hazy"].values) for item in (new, old))
        if old.dtype.kind == "f":
            # A mosaic's figures are not stored, and now have the types of a scene's.
            assert new.dtype == old.dtype or ("results" in then.attrs and "y" not in old.dims), name
            np.testing.assert_allclose(new.values, old.values, tolerance, tolerance, err_msg=name)
        elif name != "date_notes" or not tolerance:  # Notes that are written anew may be worded anew.
            np.testing.assert_array_equal(
                new.values.astype(old.dtype) if name == "time" else new.values.tolist(), old.values, name
            )
    for name in then.attrs.keys() & (FIGURES - OF_CLEAR_PIXELS if hazy else FIGURES):
        assert result.attrs[name] == pytest.approx(then.attrs[name], rel=10 * tolerance), name


def chunk_files(store, slots=None):
    """Those of the unmixing's maps, for a series in its first `slots`. Rewriting one changes its entry."""
    cover = "uncorrected_class_fraction" if "corrected" in store.name else "class_fraction"
    places = ["c"] if slots is None else [f"c/{slot}" for slot in range(slots)]
    parts = (store / name / place for name in (cover, "residual_rmse") for place in places)
    files = [file for part in parts for file in part.rglob("*") if file.is_file()]
    assert files
    return {file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


@pytest.mark.parametrize("name", [*FINISHED, *(f"batch/{tile}.zarr" for tile in TILES)])
def test_a_finished_store_opens_with_every_value(folder, opened, name):
    result = opened(name)
    then = expected(folder, name.replace("/", "-").removesuffix(".zarr"))
    assert_as_released(result, then, 1e-6 if name == "batch" else 0)  # A mosaic's figures are computed.
    assert then.attrs.keys() <= result.attrs.keys()
    for key in then.attrs.keys() & {"choices", "correction", "options", "scene_unmix_version"}:
        assert result.attrs[key] == then.attrs[key]


def test_the_series_has_a_hazy_and_an_empty_date(opened):
    series = opened("series")
    assert np.flatnonzero(series["hazy"]).tolist() == [HAZY]
    assert np.flatnonzero(series["pixels"] == 0).tolist() == [EMPTY]


@pytest.mark.parametrize("kind", FINISHED)
def test_areas_scores_and_exported_tables_are_as_released(folder, opened, kind, tmp_path):
    hazy = str(release.stack(folder)["time"].values[HAZY])[:10]
    tables = release.tables(kind, opened(kind), tmp_path)
    for name, columns in noted(folder, f"{kind}-exports")["tables"].items():
        old, new = pd.DataFrame(columns).drop(columns="note", errors="ignore"), tables[name]
        if "time" in old:
            old, new = (table[~table["time"].str.startswith(hazy)] for table in (old, new))
        old, new = (table[old.columns].reset_index(drop=True) for table in (old, new))
        limits = [title for title in old if "_low" in title or "_high" in title]  # They were too narrow.
        assert (new[limits].isna() == old[limits].isna()).all(axis=None)
        old, new = old.drop(columns=limits), new.drop(columns=limits)
        pd.testing.assert_frame_equal(new, old, check_dtype=False, atol=1e-6, obj=name)


@pytest.mark.parametrize("kind", FINISHED)
def test_exported_rasters_are_as_released(folder, opened, kind, tmp_path):
    places, cover = (
        noted(folder, f"{kind}-exports")["rasters"],
        expected(folder, kind)["class_fraction"].values,
    )
    rasters = release.rasters(kind, opened(kind), tmp_path)
    assert {name: place for name, (place, _) in rasters.items()} == places
    np.testing.assert_array_equal(np.squeeze([rasters[name][1] for name in places]), cover)


@pytest.mark.parametrize("kind", FINISHED)
def test_a_scene_follows_a_finished_store(folder, kind):
    assert_as_released(release.follow(folder, kind, folder / kind), expected(folder, f"{kind}-followed"))


@pytest.mark.parametrize(
    ("kind", "only_new"), [("series", True), ("corrected-series", True), ("corrected-series", False)]
)
def test_a_series_gains_dates(folder, copy, kind, only_new):
    store, (first, later) = copy(kind), DATES[kind]
    before = chunk_files(store, len(first))
    result = release.unmix(folder, kind, store, later[len(first) * only_new :], resume=True)
    assert_as_released(result, expected(folder, f"{kind}-gained"))
    assert chunk_files(store, len(first)) == before


@pytest.mark.parametrize(
    ("kind", "when", "slots"),
    [
        ("series", "between-dates", 3),
        ("noisy-series", "in-rounds", 1),
        ("corrected-scene", "before-correcting", None),
        ("corrected-scene", "correcting", None),
        ("corrected-series", "before-correcting", 4),
        ("corrected-series", "correcting", 4),
    ],
)
def test_an_interrupted_run_resumes_and_keeps_its_work(folder, copy, kind, when, slots):
    store = copy(f"{kind}-{when}")
    before = chunk_files(store, slots)
    with pytest.raises(su.UnmixError, match="unfinished"):
        su.open_result(store)
    result = release.unmix(folder, kind, store, resume=True)
    assert_as_released(result, expected(folder, kind), 1e-4 if "noisy" in kind else 1e-5)
    assert chunk_files(store, slots) == before


def test_a_series_stopped_while_gaining_dates_opens_as_it_was_and_resumes(folder, copy):
    store = copy("series-gaining")
    before = chunk_files(store, 6)  # with the one date that it had gained
    assert_as_released(su.open_result(store), expected(folder, "series"), 0)
    result = release.unmix(folder, "series", store, DATES["series"][1], resume=True)
    assert_as_released(result, expected(folder, "series-gained"))
    assert chunk_files(store, 6) == before


def test_a_large_date_resumes_from_its_checkpoint(folder, copy):
    store, then = copy("large-series-in-rounds"), expected(folder, "large-series")
    before = chunk_files(store, 1)
    result = release.unmix(folder, "large-series", store, resume=True)
    assert_as_released(result.isel(y=slice(then.sizes["y"]), x=slice(then.sizes["x"])), then, 1e-4)
    assert chunk_files(store, 1) == before


def test_a_large_dates_checkpoint_is_read(folder, copy):
    """Starting the date again would give the same values, so only damage shows that it is."""
    store = copy("large-series-in-rounds")
    for file in store.glob("checkpoint/*/*/tile-*.npz"):
        file.write_bytes(b"cut short")
    with pytest.raises(su.UnmixError, match=r"tile-\d+-\d+\.npz"):
        release.unmix(folder, "large-series", store, resume=True)


@pytest.mark.parametrize(
    ("name", "statuses"), [("batch", ["skipped"] * 3), ("batch-stopped", ["skipped", "resumed", "done"])]
)
def test_a_batch_does_only_what_is_left(folder, copy, name, statuses):
    results = copy(name)
    before = [chunk_files(results / f"{tile}.zarr") for tile in "ab"]
    ran = release.batch(results)
    assert ran.exit_code == 0, ran.output
    assert [chunk_files(results / f"{tile}.zarr") for tile in "ab"] == before
    assert_as_released(su.open_result(results), expected(folder, "batch"))

    now, then = (json.loads((at / "summary.json").read_text("utf-8")) for at in (results, folder / "batch"))
    assert then.keys() <= now.keys() and [entry["status"] for entry in now["scenes"]] == statuses
    for new, old in zip(now["scenes"], then["scenes"], strict=True):
        assert old.keys() <= new.keys() and new["scene"] == old["scene"]
        for key in "cover", "area_m2", "pixels", "flagged_pixels", "clear_share", "rmse":
            assert new[key] == pytest.approx(old[key], rel=1e-4), key


def test_a_stopped_batch_opens_with_its_finished_scene(folder):
    with pytest.warns(su.ResultWarning, match="unfinished"):
        result = su.open_result(folder / "batch-stopped")
    np.testing.assert_array_equal(result["class_fraction"], expected(folder, "batch-a")["class_fraction"])
