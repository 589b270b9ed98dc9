import errno
import io
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError, OutputExistsError, ResourceError
from scene_unmix.run.checkpoint import load_record
from tests.run.runs import (
    LONG,
    UNCONVERGED,
    CrashError,
    after_rounds,
    assert_same,
    crash,
    inputs,
    snapshot,
    unbroken,
)

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


def break_off(files, output, number, **options):
    with after_rounds({number + 1: crash}), pytest.raises(CrashError):
        su.unmix(*files, output=output, tile=17, checkpoint_every=0, **LONG | options)
    return output


@pytest.fixture(scope="module")
def broken_once(files, tmp_path_factory):
    return break_off(files, tmp_path_factory.mktemp("broken"), 5)


@pytest.fixture
def broken(broken_once, tmp_path):
    return shutil.copytree(broken_once, tmp_path / "out.zarr")


@pytest.mark.parametrize(("number", "tile"), [(0, 17), (1, 17), (3, (9, 30)), (7, None)])
def test_a_resumed_run_equals_an_unbroken_one_with_any_tiles(files, tmp_path, number, tile):
    expected = unbroken(files, 17)
    break_off(files, tmp_path, number)
    with after_rounds({}) as heard:
        result = su.unmix(*files, output=tmp_path, resume=True, tile=tile, **LONG)
    assert_same(result, expected)
    assert tile or result.attrs["tile"] == [17, 17]
    assert len(heard.rounds("progress")) == LONG["max_rounds"] - number
    assert not (tmp_path / "checkpoint").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"model": su.Constrained(epsilon=12, eta=900), "stripes": "rows"},
        {"standard_errors": True, "regularizer": "sstv"},
    ],
)
def test_every_kind_of_recipe_survives_a_checkpoint(tmp_path, options):
    break_off(inputs(), tmp_path, 2, **options)
    result = su.unmix(*inputs(), output=tmp_path, resume=True, tile=17, **LONG | options)
    xr.testing.assert_allclose(result, su.unmix(*inputs(), tile=17, **LONG | options), atol=1e-6)


def test_an_unfinished_store_is_no_result(files, broken):
    with pytest.raises(InputError, match=r"unfinished.*--resume"):
        su.open_result(broken)
    with pytest.raises(OutputExistsError, match="--resume"):
        su.unmix(*files, output=broken)
    assert json.loads((broken / "zarr.json").read_text())["attributes"]["complete"] is False
    assert {path.name for path in broken.iterdir()} == {"zarr.json", "checkpoint"}
    assert len(list((broken / "checkpoint").iterdir())) == 2  # the manifest, and only the latest round


def test_changed_inputs_or_settings_are_refused(files, broken):
    scene, library, before = su.open_scene(files[0]), su.open_library(files[1]), snapshot(broken)
    for given, options, words in (
        ((scene * 1.01, library), {}, "scene has changed"),
        ((scene, library * 1.01), {}, "library has changed"),
        (files, {"regularizer": "none"}, "regularizer has changed from htv to none"),
    ):
        with pytest.raises(InputError, match=words):
            su.unmix(*given, output=broken, resume=True, **LONG | options)
    assert snapshot(broken) == before


def test_overwrite_ignores_the_checkpoint_and_resume_leaves_a_result_alone(files, broken):
    options = {"output": broken, "regularizer": "none"}
    assert_same(su.unmix(*files, overwrite=True, **options), su.unmix(*files, regularizer="none"))
    before = snapshot(broken)
    assert su.unmix(*files, resume=True, **options).attrs["complete"]
    assert snapshot(broken) == before


@pytest.mark.parametrize("name", ["manifest.json", "recipe.npz", "shared.npz", "tile-1-0.npz"])
def test_a_damaged_checkpoint_is_named(files, broken, name):
    (file,) = broken.rglob(name)
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 0xFF
    file.write_bytes(data if name.startswith("tile") else data[:40])
    with pytest.raises(InputError, match=f"{name} is missing or damaged"):
        su.unmix(*files, output=broken, resume=True, **LONG)


def test_a_record_can_name_only_the_solvers_dataclasses():
    file, text = io.BytesIO(), json.dumps({"kind": "pathlib.Path", "fields": {}})
    np.savez(file, json=np.frombuffer(text.encode(), np.uint8))
    with pytest.raises(ValueError, match="not a class of the solver"):
        load_record(file.getvalue())


def fill_disk(monkeypatch, part):
    """Files with `part` in their path can no longer be written."""
    move = Path.replace

    def full(self, target):
        if part in str(target):
            raise OSError(errno.ENOSPC, "No space left on device")
        return move(self, target)

    monkeypatch.setattr(Path, "replace", full)


def test_a_disk_too_full_for_checkpoints_does_not_stop_the_run(files, tmp_path, monkeypatch):
    expected = unbroken(files)
    fill_disk(monkeypatch, "tile-1-1")
    with after_rounds({}) as heard:
        assert_same(su.unmix(*files, output=tmp_path, tile=20, checkpoint_every=0, **LONG), expected)
    assert "No space left" in heard.of("checkpoint_failed")[0].text


@pytest.mark.parametrize("part", ["residual_rmse/c/1", "stripe/"])
def test_a_disk_too_full_for_the_result_stops_a_run_that_can_resume(files, broken, monkeypatch, part):
    with monkeypatch.context() as patch, pytest.raises(ResourceError, match="No space left"):
        fill_disk(patch, part)
        su.unmix(*files, output=broken, resume=True, tile=17, **LONG)
    with pytest.raises(InputError, match="unfinished"):
        su.open_result(broken)
    assert_same(su.unmix(*files, output=broken, resume=True, **LONG), unbroken(files))


@pytest.mark.parametrize(("signals", "saved"), [(1, True), (2, False)])
def test_ctrl_c_stops_at_a_checkpoint_and_a_second_one_at_once(files, tmp_path, signals, saved):
    def interrupt():
        for _ in range(signals):
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with after_rounds({2: interrupt}), pytest.raises(KeyboardInterrupt):
            su.unmix(*files, output=tmp_path, **LONG)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint"] * saved + ["zarr.json"]
