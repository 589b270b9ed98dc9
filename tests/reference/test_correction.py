"""`reference=` through the whole pipeline."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.run import correct, driver
from tests.reference.made import CLASSES, misleading_scene, plots_of

SCENE, LIBRARY, TRUE = misleading_scene()
PLOTS = plots_of(TRUE, 30)
MAPS = ["class_fraction", "class_fraction_error", "class_cover", "uncorrected_class_fraction"]


def unmix(scene=SCENE, library=LIBRARY, **options):
    return su.unmix(scene, library, **{"reference": PLOTS, "standard_errors": True, "workers": 0} | options)


def error(result, true=TRUE, name="class_fraction"):
    return float(np.abs(result[name].values - true).mean())


def assert_same(first, second):
    xr.testing.assert_allclose(first[MAPS].compute(), second[MAPS].compute(), atol=2e-4)


@pytest.fixture(scope="module")
def corrected():
    return unmix()


def test_the_cover_is_corrected_and_the_uncorrected_kept(corrected):
    plain = unmix(reference=None)
    assert error(corrected) < error(plain) / 4
    for name in "class_fraction", "class_cover", "class_fraction_error":
        np.testing.assert_array_equal(corrected[f"uncorrected_{name}"], plain[name])
    cover = corrected["class_fraction"]
    assert cover.min() >= 0 and np.allclose(cover.sum("class"), 1, atol=1e-5)
    np.testing.assert_allclose(
        corrected["class_cover"], cover.where(corrected["flags"] == 0).mean(("y", "x")), 1e-5
    )
    stated, actual = (
        np.sqrt((values**2).mean()) for values in (corrected["class_fraction_error"], cover - TRUE)
    )
    assert 0.5 < stated / actual < 2


def test_its_own_plots_give_cross_validated_scores(corrected):
    stated = su.assess(corrected)
    with pytest.warns(su.ResultWarning, match="30 of these same plots"):
        pd.testing.assert_frame_equal(su.assess(corrected, PLOTS), stated)
    fit = np.abs(corrected["class_fraction"].values[:, PLOTS["row"], PLOTS["col"]].T - PLOTS[CLASSES]).mean()
    assert (stated["mae"] > fit).all()


def test_a_store_in_other_tiles_is_the_same_after_a_break(corrected, tmp_path, monkeypatch):
    options, write, written = {"output": tmp_path / "r.zarr", "tile": 16}, correct.correct_tile, []

    def break_off(*arguments):
        written.append(write(*arguments))
        if len(written) > 2:
            raise KeyboardInterrupt
        return written[-1]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(correct, "correct_tile", break_off)
        unmix(**options)
    with pytest.raises(InputError, match="reference has changed"):
        unmix(**options, resume=True, reference=PLOTS[1:])
    assert_same(unmix(**options, resume=True), corrected)
    pd.testing.assert_frame_equal(su.assess(tmp_path / "r.zarr"), su.assess(corrected), atol=1e-3)
    unmix(**options, overwrite=True, reference=None)
    assert not list((tmp_path / "r.zarr").glob("uncorrected*"))


def test_a_cluster_gives_the_same_in_memory_and_lazily(corrected, monkeypatch):
    from distributed import Client

    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert_same(unmix(client=client, workers=None, tile=16), corrected)
        monkeypatch.setattr(driver, "available_memory", lambda: 0)
        lazy = unmix(client=client, workers=None, tile=16)
        assert lazy["class_fraction"].chunks
        assert_same(lazy, corrected)


def test_like_carries_the_correction_to_another_scene(corrected):
    scene, _, true = misleading_scene(seed=1)
    other = unmix(scene, like=corrected, reference=None)
    assert error(other, true) < error(other, true, "uncorrected_class_fraction") / 4
    with pytest.raises(InputError, match="not made with a reference"):
        su.assess(other)


def test_ground_unlike_any_plot_is_warned_of(corrected):
    with pytest.warns(su.ResultWarning, match="of the pixels are unlike any plot") as caught:
        darker = unmix(0.5 * SCENE, like=corrected, reference=None)
    assert {warning.filename for warning in caught} == {__file__}
    assert error(darker, darker["uncorrected_class_fraction"].values) < error(darker) / 2


def test_gaps_stay_and_a_library_needs_no_classes():
    scene = SCENE.copy()
    scene[:3], scene[10, :, 5] = np.nan, np.nan
    result = unmix(
        scene, LIBRARY.drop_vars("class").assign_coords(endmember=CLASSES), reference=PLOTS.query("row > 2")
    )
    assert result["class_fraction"][:, :3].isnull().all()
    assert error(result.isel(y=[10]), TRUE[:, [10]]) < error(result.isel(y=[10]), TRUE[:, [10]], MAPS[-1]) / 2


def test_a_bad_reference_stops_the_run_before_it_writes(tmp_path):
    with pytest.raises(InputError, match="matches its column forest"):
        unmix(reference=PLOTS.rename(columns={"tree": "forest"}), output=tmp_path / "r.zarr")
    assert not list(tmp_path.iterdir())


def test_a_series_has_one_correction_also_for_dates_that_it_gains(tmp_path):
    times = pd.DatetimeIndex(["2023-03-01", "2023-05-01", "2023-07-01"], name="time")
    scenes, _, true = zip(*(misleading_scene(seed=seed) for seed in range(3)), strict=True)
    stack = xr.concat(scenes, times)
    plots = pd.concat([plots_of(true[at], 15, at).assign(date=times[at]) for at in (1, 2)])
    first = unmix(stack[1:], reference=plots, output=tmp_path / "s.zarr").compute()
    assert_same(first, unmix(stack[1:], reference=plots))
    longer = unmix(stack[:1], reference=plots, output=tmp_path / "s.zarr", resume=True).sortby("time")
    assert_same(longer.isel(time=[1, 2]), first)
    assert error(longer, true) < error(longer, true, "uncorrected_class_fraction") / 4
    assert su.assess(longer)["plots"].tolist() == [30] * 3


def test_a_corrected_series_gains_an_empty_and_a_hazy_date(tmp_path):
    times = pd.date_range("2023-03-01", periods=5, freq="MS", name="time")
    stack = xr.concat([SCENE, SCENE, SCENE * np.nan, SCENE + 0.3, SCENE], times)
    stack["wavelength"] = "band", np.linspace(450, 900, SCENE.sizes["band"])
    options = {"reference": PLOTS.assign(date=times[0]), "output": tmp_path / "s.zarr"}
    unmix(stack[:2], **options)
    with pytest.warns(su.ResultWarning):
        unmix(stack[2:4], **options, resume=True)
        longer, at_once = unmix(stack[4:], **options, resume=True), unmix(stack, **options | {"output": None})
    assert longer["hazy"].values.tolist() == [False, False, False, True, False]
    assert longer["class_cover"].isnull().all("class").values.tolist() == [False, False, True, True, False]
    assert longer["class_fraction"][2].isnull().all()
    np.testing.assert_array_equal(longer["class_cover"][4], longer["class_cover"][0])
    np.testing.assert_allclose(longer["class_cover"], at_once["class_cover"], atol=0.01)


def test_the_commands(tmp_path, monkeypatch):
    def printed(line):
        outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.output

    monkeypatch.chdir(tmp_path)
    SCENE.to_dataset(name="reflectance").to_zarr("scene.zarr")
    su.write_library(LIBRARY, "library.csv")
    PLOTS.rename(columns={"tree": "oak"}).to_csv("plots.csv")
    flags = "--reference plots.csv --reference-class tree=oak"
    printed(f"run scene.zarr library.csv -o r.zarr --workers 0 {flags}")
    assert "cross-validated" in printed("assess r.zarr --plot fit.png") and (tmp_path / "fit.png").exists()
    assert "random sample" in printed(f"areas r.zarr {flags} -o areas.csv")
    np.testing.assert_allclose(pd.read_csv("areas.csv")["cover"], TRUE.mean((1, 2)), atol=0.01)
    printed("sample r.zarr -n 7 -o visit.csv")
    assert len(pd.read_csv("visit.csv")) == 7
