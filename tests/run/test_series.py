"""Runs over several dates."""

import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import scene_unmix as su
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.result.view import Result
from scene_unmix.run import dates as solving
from scene_unmix.run.output import Output
from tests.run.runs import after_rounds
from tests.s3 import s3, s3_endpoint  # noqa: F401
from tests.series import make_series

STACK, LIBRARY, COVER = make_series(5)
STACK[1, :5] = np.nan
STACK[3] = np.nan
MAPS = "class_fraction", "shade", "flags", "residual_rmse"


class KilledError(Exception):
    pass


@pytest.fixture(scope="module")
def unbroken():
    return su.unmix(STACK, LIBRARY)


@pytest.fixture(params=["small", "tiled"])
def size(request, monkeypatch):
    """Small dates are tasks of their own, and large ones are shared out in tiles."""
    if request.param == "tiled":
        monkeypatch.setattr(solving, "BLOCK_BYTES", 0)
    return {"tile": 16} if request.param == "tiled" else {}


def assert_same(result, expected):
    np.testing.assert_array_equal(result["time"], expected["time"])
    for name in *MAPS, "class_cover", "clear_share", "flag_pixels":
        np.testing.assert_allclose(result[name], expected[name], atol=1e-4, rtol=0, err_msg=name)


@contextmanager
def killed_at(monkeypatch, method, call):
    original, calls = getattr(Output, method), []

    def dying(*arguments):
        calls.append(method)
        if len(calls) == call:
            raise KilledError
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KilledError):
        patch.setattr(Output, method, dying)
        yield


def test_it_finds_each_date_s_cover(unbroken):
    assert unbroken["class_fraction"].dims == ("time", "class", "y", "x") and "abundance" not in unbroken
    expected = np.where(np.isnan(STACK.values[:, None, ..., 0]), np.nan, COVER)
    np.testing.assert_allclose(unbroken["class_fraction"], expected, atol=0.06)
    np.testing.assert_allclose(unbroken["class_cover"][[0, 4]], COVER[[0, 4]].mean((2, 3)), atol=0.01)
    np.testing.assert_allclose(
        Result(unbroken).stated.mean("class_cover"), np.nanmean(expected, (0, 2, 3)), atol=0.01
    )


def test_an_empty_date_is_counted(unbroken):
    assert unbroken["clear_share"].values.tolist() == [1, 0.75, 1, 0, 1]
    assert (unbroken.attrs["dates"], unbroken.attrs["empty_dates"]) == (5, 1)
    assert unbroken["class_cover"][3].isnull().all() and (unbroken["flags"][3] == 1).all()
    with pytest.raises(InputError, match="None of the 5 dates has data"):
        su.unmix(STACK * np.nan, LIBRARY)


@pytest.mark.parametrize("sigma", [0.0005, 0.02])
def test_a_date_equals_that_date_alone(sigma):
    stack = make_series(2, sigma=sigma)[0]
    series = su.unmix(stack, LIBRARY, maps="all")
    alone, date = su.unmix(stack[1], LIBRARY, like=series), Result(series).at(1).dataset
    for name in "abundance", *MAPS, "class_cover":
        np.testing.assert_allclose(date[name], alone[name], atol=1e-4, rtol=0)
    assert date.attrs["rmse"] == pytest.approx(alone.attrs["rmse"])


def test_a_killed_series_goes_on_with_the_dates_that_it_lacks(tmp_path, monkeypatch, unbroken, size):
    store = tmp_path / "out.zarr"
    with killed_at(monkeypatch, "add_date", 3):
        su.unmix(STACK, LIBRARY, output=store, **size)
    with pytest.raises(InputError, match="unfinished"):
        su.open_result(store)
    first = {file: file.stat().st_mtime_ns for file in store.glob("class_fraction/c/[01]/*/*/*")}
    assert_same(su.unmix(STACK, LIBRARY, output=store, resume=True), unbroken)
    assert first and all(file.stat().st_mtime_ns == time for file, time in first.items())


def test_a_large_date_resumes_from_its_own_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(solving, "BLOCK_BYTES", 0)
    stack, store = make_series(2, sigma=0.02)[0], tmp_path / "out.zarr"
    options = {"lambda1": 1, "lambda2": 1, "tol": 1e-9, "max_rounds": 4, "checkpoint_every": 0}
    with warnings.catch_warnings(), after_rounds({}) as heard:
        warnings.simplefilter("ignore", su.ConvergenceWarning)
        with killed_at(monkeypatch, "add_date", 2):
            su.unmix(stack, LIBRARY, output=store, **options)
        assert not heard.of("resumed")
        resumed = su.unmix(stack, LIBRARY, output=store, resume=True, **options)
        assert len(heard.of("resumed")) == 1
        assert_same(resumed, su.unmix(stack, LIBRARY, **options))
    assert not (store / "checkpoint").exists()


def test_a_large_clean_date_keeps_its_finished_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr(solving, "BLOCK_BYTES", 0)
    run = partial(su.unmix, STACK[:2], "builtin:rangeland", output=tmp_path / "out.zarr", tile=16)
    with killed_at(monkeypatch, "add_date", 2):
        run()
    tiles = {file: file.stat().st_mtime_ns for file in tmp_path.glob("out.zarr/flags/c/1/*/*")}
    assert_same(run(resume=True), su.unmix(STACK[:2], "builtin:rangeland"))
    assert len(tiles) == 4 and all(file.stat().st_mtime_ns == time for file, time in tiles.items())


def test_later_and_earlier_dates_are_added(tmp_path, monkeypatch, unbroken):
    store = tmp_path / "out.zarr"
    su.unmix(STACK[1:3], LIBRARY, output=store, like=unbroken)
    with killed_at(monkeypatch, "add_date", 1):
        su.unmix(STACK, LIBRARY, output=store, resume=True)
    assert_same(su.open_result(store), unbroken.isel(time=[1, 2]))
    # The empty date takes the slot in which the killed run left maps.
    su.unmix(STACK[3], LIBRARY, output=store, resume=True)
    with killed_at(monkeypatch, "complete", 1):
        su.unmix(STACK[[4, 0]], LIBRARY, output=store, resume=True)
    assert_same(su.unmix(STACK, LIBRARY, output=store, resume=True), unbroken)
    assert_same(su.open_result(store), unbroken)


def test_what_does_not_go_with_a_stored_series_is_refused(tmp_path):
    store = tmp_path / "out.zarr"
    kept = su.unmix(STACK[:2], LIBRARY, output=store).load()
    for scene, options, message in [
        (STACK * 1.1, {}, "has changed on 2023-04-01, 2023-04-17: give only the new dates"),
        (STACK, {"maps": "all"}, "the setting maps has changed"),
        (STACK.assign_coords(x=STACK.x + 7), {}, "lie between the others'"),
        (STACK.assign_coords(x=STACK.x + 2000), {}, "covers none of the series' ground"),
        (STACK.drop_vars("time"), {}, "only one of it and the scene has dates"),
        (STACK[4].drop_vars("time"), {}, "this scene has no date"),
    ]:
        with pytest.raises(InputError, match=message):
            su.unmix(scene, LIBRARY, output=store, resume=True, **options)
    with pytest.raises(OutputExistsError, match="--resume to add dates"):
        su.unmix(STACK, LIBRARY, output=store)
    assert_same(su.open_result(store), kept)
    (store / "date_records" / "date-1.npz").unlink()
    with pytest.raises(InputError, match=r"date-1\.npz is missing"):
        su.unmix(STACK, LIBRARY, output=store, resume=True)
    assert "time" not in su.unmix(STACK[0], LIBRARY, output=store, overwrite=True).dims
    assert not (store / "date_records").exists()


def test_a_cluster_gives_the_same(tmp_path, unbroken, size):
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        result = su.unmix(STACK.chunk(time=1), LIBRARY, output=tmp_path / "out.zarr", client=client, **size)
        assert_same(result, unbroken)


def test_cloud_without_a_mask_has_no_part_in_the_choices():
    stack = make_series(4)[0]
    stack[1] = 0.6 * stack[1] + 0.4
    with pytest.warns(su.ResultWarning) as heard:
        series = su.unmix(stack, LIBRARY)
    assert [w.message.note.code for w in heard if "2023-04-17" in str(w.message)] == ["cloudy_dates"]
    assert series["hazy"].values.tolist() == [False, True, False, False]
    clear = su.unmix(stack[[0, 2, 3]], LIBRARY)
    np.testing.assert_allclose(series["class_fraction"][[0, 2, 3]], clear["class_fraction"], atol=0.005)


@pytest.mark.parametrize(
    ("cloud", "said"), [(0.9, "of its pixels are flagged"), (np.nan, "pixels have data")]
)
def test_like_warns_of_a_result_that_was_mostly_cloud(cloud, said):
    scene = STACK[0].copy()
    scene[1:] += cloud
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", su.ResultWarning)
        cloudy = su.unmix(scene, LIBRARY)
    with pytest.warns(su.ResultWarning, match=f"mostly cloud: .* {said}"):
        su.unmix(STACK[2], LIBRARY, like=cloudy)


def test_dates_in_other_units_are_refused(tmp_path):
    stack = STACK[:3] * np.array([1, 1, 1e4])[:, None, None, None]
    with pytest.raises(InputError, match=r"not in one unit: .* on 2023-05-03"):
        su.unmix(stack, LIBRARY)
    su.unmix(stack[:2], LIBRARY, output=tmp_path / "out.zarr")
    with pytest.raises(InputError, match="series does not go with the scene of 2023-05-03, as its values"):
        su.unmix(stack, LIBRARY, output=tmp_path / "out.zarr", resume=True)


def test_a_plan_is_for_all_the_dates():
    one, five = su.plan(STACK[0], LIBRARY, maps="classes"), su.plan(STACK, LIBRARY)
    assert five.result_bytes == 5 * one.result_bytes
    assert "5, from 2023-04-01 to 2023-06-04" in str(five)


def test_steps_without_dates_keep_their_numbers():
    months = xr.DataArray(
        STACK.values[:2], {"month": [9, 4], "band": STACK.band}, ("month", "y", "x", "band")
    )
    result = su.unmix(months, LIBRARY)
    assert result["time"].values.tolist() == [4, 9]
    np.testing.assert_allclose(result["class_fraction"][1], COVER[0], atol=0.06)


def test_a_series_in_a_bucket_gains_dates(s3, unbroken):  # noqa: F811
    where = {"output": s3.url("out.zarr"), "storage_options": s3.storage_options}
    su.unmix(STACK[2:], LIBRARY, like=unbroken, **where)
    assert_same(su.unmix(STACK, LIBRARY, resume=True, **where), unbroken)


def as_files(folder, stack):
    folder.mkdir(exist_ok=True)
    for date in stack:
        name = f"{date['time'].values.astype('M8[D]')}.nc"
        date.to_dataset(name="reflectance").to_netcdf(folder / name, engine="h5netcdf")
    return folder


@pytest.mark.parametrize("source", ["memory", "files", "stack"])
def test_a_stored_date_that_has_changed_in_any_pixel_is_refused(tmp_path, size, source):
    stack, size = make_series(3, (8, 300))[0], size and {"tile": 128}

    def given(dates):
        if source == "stack":
            dates.to_dataset(name="reflectance").to_zarr(tmp_path / "stack.zarr", mode="w", zarr_format=2)
            return tmp_path / "stack.zarr"
        return as_files(tmp_path / "dates", dates) if source == "files" else dates

    run = partial(su.unmix, library=LIBRARY, output=tmp_path / "out.zarr", resume=True, **size)
    run(given(stack[:2]))
    edited = stack.copy()
    edited[1, 7, 299, 2] += 0.01
    with pytest.raises(InputError, match="has changed on 2023-04-17:") as refusal:
        run(given(edited))
    assert refusal.value.code == "changed"
    # Written anew, and with a date more, but with the same pixels.
    assert run(given(stack)).sizes["time"] == 3


def test_a_date_that_changed_while_it_was_unfinished_keeps_none_of_its_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr(solving, "BLOCK_BYTES", 0)
    stack = make_series(2, (8, 300))[0]
    run = partial(su.unmix, library="builtin:rangeland", output=tmp_path / "out.zarr", tile=128)
    with killed_at(monkeypatch, "add_date", 2):
        run(stack)
    stack[1, :, :10] = np.nan
    assert run(stack, resume=True)["pixels"].values.tolist() == [2400, 2320]


@pytest.mark.filterwarnings("ignore::scene_unmix.ResultWarning")
def test_a_date_that_is_refused_leaves_the_result_that_was_to_be_replaced(tmp_path, unbroken):
    su.unmix(STACK, LIBRARY, output=tmp_path / "out.zarr")
    centres = np.linspace(400, 2400, STACK.sizes["band"]) + np.array([[0], [500]])
    drifted = STACK[:2].assign_coords(wavelength=(("time", "band"), centres))
    with pytest.raises(InputError) as refusal:
        su.unmix(drifted, LIBRARY, output=tmp_path / "out.zarr", overwrite=True)
    assert refusal.value.code == "unlike"
    assert_same(su.open_result(tmp_path / "out.zarr"), unbroken)
