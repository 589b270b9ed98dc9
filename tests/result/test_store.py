"""A result that has lost data says so, and a whole one is never accused."""

import json
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.result import store as chunks
from scene_unmix.result import store as inventory
from tests.run.runs import inputs
from tests.s3 import s3, s3_endpoint  # noqa: F401


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Of a large library, so that most maps are blank. With a gap in the scene they are sharded."""
    folder, (scene, library) = tmp_path_factory.mktemp("results"), inputs(library_size=60)
    su.unmix(scene, library, output=folder / "plain", tile=20)
    scene = scene.copy()
    scene[3, 4] = np.nan
    su.unmix(scene, library, output=folder / "sharded", tile=20)
    assert len(chunk_files(folder / "sharded")) == 4 < len(chunk_files(folder / "plain")) < 4 * 60
    return folder


@pytest.fixture(params=["plain", "sharded"])
def store(request, originals, tmp_path):
    return shutil.copytree(originals / request.param, tmp_path / "a::b[1].zarr")


@pytest.fixture
def plain(originals, tmp_path):
    return shutil.copytree(originals / "plain", tmp_path / "out.zarr")


def chunk_files(store, name="abundance"):
    return sorted(file for file in (store / name / "c").rglob("*") if file.is_file())


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_a_whole_result_and_its_copies_open(store, originals, tmp_path):
    result = su.open_result(store)
    assert "are there" in command("inspect", store).stdout
    xr.testing.assert_identical(pickle.loads(pickle.dumps(result)), result)
    with pytest.warns(match="Consolidated"):
        result.to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_equal(su.open_result(tmp_path / "copy.zarr"), result)
    assert "not checked" in command("inspect", tmp_path / "copy.zarr").stdout
    for index in (0, -1, slice(None, None, -7)), ([1, 3], slice(5, 5), 3):
        np.testing.assert_array_equal(result["abundance"][index], result["abundance"].values[index])


def test_the_loss_of_any_one_file_is_noticed(store):
    arrays = [path.name for path in store.iterdir() if (path / "c").is_dir()]
    assert {"abundance", "spectra", "band"} < set(arrays)
    for name in arrays:
        file = chunk_files(store, name)[-1]
        file.rename(aside := store.parent / "aside")
        with pytest.raises(InputError, match=f"lost data .the file {file.relative_to(store).as_posix()}"):
            su.open_result(store)
        aside.rename(file)


@pytest.mark.parametrize("emptied", [False, True])
def test_what_the_sample_misses_is_noticed_on_reading(store, monkeypatch, emptied):
    monkeypatch.setattr(chunks, "CHECKED_FILES", 2)
    file = chunk_files(store)[1]
    file.write_bytes(b"") if emptied else file.unlink()
    result = su.open_result(store)
    assert "checked as they are read" in command("inspect", store).stdout
    with pytest.raises(InputError, match=r"abundance.*--overwrite"):
        result["abundance"].compute()


@pytest.mark.parametrize(("name", "output"), [("export", ["maps.tif"]), ("report", ["-o", "page.html"])])
def test_a_truncated_chunk_gets_one_line(store, tmp_path, monkeypatch, name, output):
    monkeypatch.chdir(tmp_path)
    for file in chunk_files(store):
        file.write_bytes(file.read_bytes()[:-9])
    outcome = command(name, store, *output)
    assert outcome.exit_code == 2 and outcome.stderr.count("\n") == 1
    assert "Cannot read abundance" in outcome.stderr and "cut short" in outcome.stderr
    assert list(tmp_path.iterdir()) == [store]


def test_an_altered_byte_is_never_read_as_data(store):
    rng, whole = np.random.default_rng(0), su.open_result(store)
    for name in "abundance", "residual_rmse", "flags", "spectra", "band":
        data = (file := chunk_files(store, name)[0]).read_bytes()
        for at in rng.integers(len(data), size=2):
            file.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
            with pytest.raises(InputError, match=name if name != "band" else "checksum"):
                (whole if "x" in whole[name].dims else su.open_result(store))[name].compute()
        file.write_bytes(data)


def test_every_command_refuses_an_emptied_result_of_either_format(plain, tmp_path):
    shutil.rmtree(plain / "abundance" / "c")
    for version in 2, 1:
        if version == 1:
            root = json.loads((plain / "zarr.json").read_text())
            del root["consolidated_metadata"]["metadata"][inventory.GROUP]
            root["attributes"]["format_version"] = 1
            (plain / "zarr.json").write_text(json.dumps(root))
        for name, *rest in ["inspect"], ["export", tmp_path / "maps.tif"], ["report"]:
            outcome = command(name, plain, *rest)
            assert outcome.exit_code == 2 and "has lost data" in outcome.stderr


def test_a_bucket_is_checked_with_few_requests(plain, s3, monkeypatch):  # noqa: F811
    url, kind, asked = s3.upload(plain), type(s3.filesystem), []
    call = kind._call_s3

    async def counted(self, method, *args, **kwargs):
        asked.append(kwargs.get("Key", ""))
        return await call(self, method, *args, **kwargs)

    monkeypatch.setattr(kind, "_call_s3", counted)
    lost = chunk_files(plain)[1].relative_to(plain).as_posix()
    s3.filesystem.rm_file(f"{url}/{lost}")
    with pytest.raises(InputError, match=lost):
        su.open_result(url, s3.storage_options)

    monkeypatch.setattr(chunks, "CHECKED_FILES", 3)
    monkeypatch.setattr(chunks, "PROBED_FILES", 2)
    asked.clear()
    result = su.open_result(url, s3.storage_options)
    assert sum("/abundance/c/" in key for key in asked) == 2
    with pytest.raises(InputError, match=lost):
        result["abundance"].compute()


@given(st.sets(st.tuples(st.integers(0, 2), st.integers(0, 6))), st.integers(1, 25))
def test_the_inventory_gives_back_the_files(places, limit):
    node = {"shape": [5, 20], "chunk_grid": {"configuration": {"chunk_shape": [2, 3]}}}
    root = json.dumps({"consolidated_metadata": {"metadata": {"map": node}}}).encode()
    names = [f"map/c/{row}/{col}" for row, col in sorted(places)]
    recorded = inventory.record_inventory(root, lambda array: [*names, "map/c/0/.0.partial"])
    files = inventory.read_inventory(recorded["zarr.json"])["map"]
    assert files.spread(99) == names
    assert len(set(files.spread(limit)) & set(names)) == min(limit, len(names))
    assert ("map/c/1/1" in files) == ((1, 1) in places) and "map/zarr.json" not in files
