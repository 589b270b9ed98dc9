import inspect
import warnings
from dataclasses import fields

import dask
import numpy as np
import pytest
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.evaluate.metrics import sre
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords
from scene_unmix.model.options import Options
from scene_unmix.model.sample import sample_scene
from scene_unmix.result.schema import FORMAT_VERSION
from scene_unmix.run import sink
from scene_unmix.run.cluster.execution import Execution
from tests.run.runs import SHAPE, after_rounds, assert_same, inputs, made, start

pytestmark = pytest.mark.filterwarnings("error")
NAMES = ["a/b", "=1+1", "Grün 草 🌿", "a, b", "7", "line\nbreak"]


@pytest.fixture(scope="module")
def labelled():
    """A scene with a map grid, a gap and a bad band, and a library with awkward names."""
    scene, library = inputs()
    scene = scene.assign_coords(map_coords(to_wkt(32633), (5e5, 30, 0, 4e6, 0, -30), SHAPE))
    latitude = xr.Variable(("y", "x"), np.random.default_rng(0).random(SHAPE), {"units": "degrees_north"})
    scene = scene.assign_coords(lat=latitude, good_band=("band", np.arange(30) != 4), site="Tana", round=2)
    scene[:5, :7] = np.nan
    return scene, library.assign_coords({"endmember": NAMES, "class": ("endmember", list("abacca"))})


@pytest.fixture(scope="module", params=["memory", "stored"])
def result(request, labelled, tmp_path_factory):
    output = tmp_path_factory.mktemp("result") if request.param == "stored" else None
    returned = su.unmix(*labelled, output=output, tile=(16, 25), normalize=True, standard_errors=True)
    return xr.open_zarr(output) if output else returned


def test_the_result_has_its_variables(result):
    maps, classes = ("endmember", "y", "x"), ("class", "y", "x")
    assert {name: item.dims for name, item in result.data_vars.items()} == {
        **dict.fromkeys(["abundance", "fraction", "abundance_error"], maps),
        **dict.fromkeys(["class_abundance", "class_fraction", "class_fraction_error"], classes),
        **dict.fromkeys(["residual_rmse", "outlier_fraction", "shade", "flags"], ("y", "x")),
        **dict.fromkeys(["mean_abundance", "peak_abundance", "mean_fraction"], ("endmember",)),
        **dict.fromkeys(["history_distance", "history_step", "history_residual"], ("round",)),
        "class_cover": ("class",),
        "class_confusion": ("class", "found_class"),
        "flag_pixels": ("flag",),
        "stripe": ("band", "x"),
        "noise_sigma": ("band",),
        "spectra": ("endmember", "band"),
    }
    assert result["abundance"].dtype == np.float32 and list(result["endmember"].values) == NAMES
    assert list(result["band"].values) == [band for band in range(30) if band != 4]
    assert result.attrs["complete"] is result.attrs["converged"] is True
    assert result.attrs["tile"] == [16, 25] and result.attrs["rounds"] == result.sizes["round"]
    assert result["history_distance"][-1] <= result.attrs["tol"]
    assert {"objective", "lambda1", "notes", "scene_identity", "library_identity"} <= result.attrs.keys()


def test_the_maps_agree_with_the_truth_and_each_other(result):
    result = result.compute()
    abundance = result["abundance"]
    assert sre(made().abundance.values[:, 5:], abundance.values[:, 5:]) > 15 and abundance.min() >= 0
    assert (result["flags"] == 1).sum() == (result["flags"][:5, :7] == 1).sum() == 35
    for layer in result.drop_vars("flags").data_vars.values():
        if {"y", "x"} <= set(layer.dims):
            assert layer[..., :5, :7].isnull().all() and layer.isnull().sum() == layer[..., :5, :7].size
    np.testing.assert_allclose(
        result["class_abundance"].sel({"class": "a"}), abundance.values[[0, 2, 5]].sum(0)
    )
    np.testing.assert_allclose(result["fraction"].values[:, 5:].sum(0), 1, rtol=1e-5)
    np.testing.assert_allclose(result["class_fraction"].values[:, 5:].sum(0), 1, rtol=1e-5)
    np.testing.assert_allclose(result["mean_abundance"], abundance.mean(("y", "x")), rtol=1e-5)
    np.testing.assert_array_equal(result["peak_abundance"], abundance.max(("y", "x")))


def test_coordinates_are_carried_over(result, labelled):
    for name in "y", "x", "spatial_ref", "lat", "site":
        assert result[name].values.tolist() == labelled[0][name].values.tolist()
        assert result[name].attrs == labelled[0][name].attrs and name in result["abundance"].coords
    assert result["abundance"].attrs["grid_mapping"] == "spatial_ref"
    assert result["scene_round"] == 2  # The result has a `round` of its own.


def test_reconstruct_is_lazy_and_explains_the_residual(result, labelled):
    result = result.assign({name: result[name].compute() for name in ("spectra", "peak_abundance")})
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        cube = su.reconstruct(result)
    assert (
        cube.dims == ("y", "x", "band") and cube.chunks and {"wavelength", "spatial_ref"} <= set(cube.coords)
    )
    residual = labelled[0].values[..., result["band"].values] - cube.values - result["stripe"].values.T
    np.testing.assert_allclose(np.sqrt(np.mean(residual**2, axis=2)), result["residual_rmse"], atol=1e-5)
    pixel = su.reconstruct(result.isel(y=9, x=9))
    np.testing.assert_allclose(pixel, cube[9, 9], atol=1e-6)


@pytest.mark.parametrize("gaps", [False, True])
def test_spectra_left_out_cost_no_files_and_read_as_zero(gaps, tmp_path, monkeypatch):
    scene, library = inputs(library_size=60)
    scene[: 3 * gaps] = np.nan
    su.unmix(scene, library, output=tmp_path / "out.zarr", tile=20)
    stored = xr.open_zarr(tmp_path / "out.zarr")
    absent = stored["peak_abundance"].values == 0
    assert absent.sum() > 40 and stored["abundance"].encoding["chunks"] == (1, 20, 20)
    assert sum(path.is_file() for path in (tmp_path / "out.zarr/abundance/c").rglob("*")) < 4 * 20
    blank = np.broadcast_to(scene.values[..., 0] * 0, (absent.sum(), *SHAPE))
    np.testing.assert_array_equal(stored["abundance"].values[absent], blank)

    monkeypatch.setattr(sink, "BLANK_BYTES", 0)
    held = su.unmix(scene, library, tile=20)
    assert held["abundance"].chunks
    assert_same(held, stored, 0)
    su.open_result(tmp_path / "out.zarr")[["abundance"]].to_zarr(tmp_path / "copy.zarr", consolidated=False)


def test_a_rare_material_that_the_sample_misses_is_let_back_in(monkeypatch, tmp_path):
    truth = make_scene((64, 64), bands=100, materials=3, library_size=12)
    scene = truth.scene.compute()
    sample = sample_scene(scene.shape, lambda windows: [scene.values[window] for window in windows])
    monkeypatch.setattr("scene_unmix.run.inputs.sample_scene", lambda *given: sample)
    rare = int(np.argmin(su.unmix(scene, truth.library)["peak_abundance"].values))
    scene[26:38, 26:38] += truth.library.values[rare] - truth.clean[26:38, 26:38].values
    with after_rounds({}) as heard:
        result = su.unmix(scene, truth.library, tile=30, output=tmp_path, checkpoint_every=0)
    assert heard.rounds("progress").count(1) > 1
    assert result["abundance"][rare, 30:34, 30:34].mean() > 0.7
    assert_same(result, su.unmix(scene, truth.library), 1e-4)


def test_arrays_of_any_kind_are_taken_and_left_unchanged():
    scene, library = inputs()
    scene[3, 3, 3] = np.inf
    expected, before = su.unmix(scene, library), scene.values.copy()
    assert_same(su.unmix(scene.transpose("band", "x", "y"), library.T), expected)
    assert_same(su.unmix(scene.chunk(y=7), library), expected)
    plain = su.unmix(scene.values, library.values)
    assert "class_abundance" not in plain and plain.sizes["endmember"] == 6
    np.testing.assert_array_equal(scene.values, before)


def test_running_out_of_rounds_warns_the_caller():
    with pytest.warns(su.ConvergenceWarning, match="in 2 rounds") as caught:
        result = su.unmix(*inputs(), max_rounds=2)
    assert result.attrs["converged"] is False and caught[0].filename == __file__


@pytest.mark.parametrize(
    "options",
    [
        {"mixing": "bilinear"},
        {"incidence": 45},
        {"mixing": "intimate", "emergence": 90},
        {"mixing": "intimate", "model": su.Constrained(epsilon=1)},
        {"like": 7},
        {"output": "maps.tif"},
        {"tile": 0},
        {"tile": (4, 4, 4)},
        {"tile": 2.5},
        {"workers": -1},
        {"workers": 0, "client": "tcp://127.0.0.1:1"},
        {"client": 7},
        {"memory_limit": "plenty"},
        {"device": "tpu"},
        {"checkpoint_every": -1},
        {"wait": None},
        {"progress": "yes"},
        {"resume": True},
        {"output": ""},
        {"output": "out.zarr", "resume": True, "overwrite": True},
        {"output": "out.zarr", "overwrite": "no"},
    ],
)
def test_a_bad_option_is_refused_before_anything_is_opened(options):
    with pytest.raises(InputError) as refusal:
        su.unmix("missing.zarr", "missing.csv", **options)
    assert not isinstance(refusal.value, MissingFileError) and "\n" not in str(refusal.value)


def test_the_keywords_match_the_settings_behind_them():
    defaults = {name: item.default for name, item in inspect.signature(su.unmix).parameters.items()}
    for field in *fields(Options), *fields(Execution):
        assert defaults[field.name] == field.default and f"{field.name}:" in su.unmix.__doc__
    with pytest.raises(TypeError, match="tiles"):
        su.plan(*inputs(), tiles=4)


def test_open_result_refuses_what_it_cannot_vouch_for(result, tmp_path):
    with pytest.raises(InputError, match="upgrade"):
        su.open_result(result.assign_attrs(format_version=FORMAT_VERSION + 1))
    with pytest.raises(MissingFileError):
        su.open_result(tmp_path / "missing.zarr")
    with warnings.catch_warnings(action="ignore"):
        made().to_zarr(tmp_path / "scene.zarr")
    for other in tmp_path, tmp_path / "scene.zarr", xr.Dataset():
        with pytest.raises(InputError, match="not a scene-unmix result"):
            su.open_result(other)


def test_every_public_name_loads():
    assert all(getattr(su, name) is not None for name in su.__all__) and not hasattr(su, "nothing")


def test_a_script_needs_no_guard_and_a_small_scene_no_cluster(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, numpy as np, psutil, scene_unmix as su\n"
        "print('begun')\n"
        "rng = np.random.default_rng(0)\n"
        "library = rng.random((3, 20))\n"
        "scene = rng.dirichlet([1, 1, 1], (12, 12)) @ library + rng.normal(0, 0.01, (12, 12, 20))\n"
        "alone = su.unmix(scene, library)\n"
        "print('distributed' in sys.modules)\n"
        "shared = su.unmix(scene, library, workers=2, tile=6)\n"
        "print(np.allclose(alone.abundance, shared.abundance, atol=1e-4), psutil.Process().children())\n"
    )
    (tmp_path / "scratch").mkdir()
    assert start(script, TMPDIR=str(tmp_path / "scratch")).communicate()[0] == "begun\nFalse\nTrue []\n"
    assert not list((tmp_path / "scratch").glob("scene-unmix*"))


def test_too_few_bands_for_the_library_are_pointed_out():
    scene, library = inputs()
    for step, told in (1, False), (10, True):
        with warnings.catch_warnings(action="ignore"):  # Such noise in three bands stays in, and is flagged.
            notes = su.unmix(scene[..., ::step].values, library[:, ::step].values).attrs["notes"]
        assert any("bands are too few" in note for note in notes) == told
