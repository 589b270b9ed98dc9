"""Intervals and weighted scores, by simulation and against published figures."""

import numpy as np
import pandas as pd
import pytest

import scene_unmix as su
from scene_unmix.reference.areas import RARE, estimate
from scene_unmix.reference.design import Design
from tests.reference.made import CLASSES, misleading_scene, plots_of, random_cover, result_of

pytestmark = pytest.mark.filterwarnings("error::scene_unmix.ResultWarning")


def held(true, found, count, stratified=False, draws=400):
    """How often the interval holds the true cover. The strata are the map's, with equal numbers of plots."""
    rng, pools = np.random.default_rng(0), [np.arange(len(true))]
    if stratified:
        pools = [np.flatnonzero(found > 0.5), np.flatnonzero(found <= 0.5)]
    stratum = np.arange(count) // (count // len(pools))
    design = Design(np.array([len(pool) for pool in pools])[stratum], stratum, np.arange(count))
    samples = np.hstack([rng.choice(pool, (draws, count // len(pools))) for pool in pools])
    estimates = [estimate(found.mean(), true[at], found[at], design, np.ones(count, bool)) for at in samples]
    return np.mean([one.low <= true.mean() <= one.high for one in estimates]), estimates[0].note


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize(("wrong", "count"), [(0.005, 30), (0.01, 60), (0.05, 60), (0.012, 300), (0.1, 30)])
def test_intervals_hold_where_a_good_map_has_gross_errors(wrong, count, stratified):
    found = (np.arange(10_000) < 3000).astype(float)
    true = np.where(np.arange(10_000) >= 10_000 * (1 - wrong), 1, found)
    assert held(true, found, count, stratified)[0] >= 0.92


def test_intervals_are_no_wider_than_a_poor_map_needs():
    true = random_cover((40, 50))[0].ravel()
    assert 0.92 <= held(true, 0.5 * true + 0.2 * true[::-1], 60)[0] <= 0.985


@pytest.mark.parametrize("missed", [True, False], ids=["missed", "made up"])
def test_intervals_hold_for_a_rare_class_that_the_map_has_wrong(missed):
    patches, nothing = (np.arange(1000) < 20).astype(float), np.zeros(1000)
    share, note = held(*((patches, nothing) if missed else (nothing, patches)), 60)
    assert share >= 0.95 and note == RARE


def olofsson():
    """The example of Olofsson et al. (2014), Remote Sensing of Environment 148, tables 8 and 9."""
    names = ["loss", "gain", "forest", "open"]
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    sizes = np.array([200, 150, 3200, 6450])
    mapped, true = np.repeat(range(4), sizes), np.concatenate([np.repeat(range(4), row) for row in counts])
    rng = np.random.default_rng(0)
    at = np.concatenate(
        [rng.choice(np.flatnonzero(mapped == k), n, replace=False) for k, n in enumerate(counts.sum(1))]
    )
    plots = pd.DataFrame(np.eye(4)[true], columns=names).assign(row=at // 100, col=at % 100)
    result = result_of(np.eye(4)[mapped].T.reshape(4, 100, 100), classes=names)
    return result, plots.assign(stratum=np.array(names)[mapped[at]]), dict(zip(names, sizes, strict=True))


def test_the_published_areas_and_accuracy_come_out():
    result, plots, strata = olofsson()
    hectares = (
        900_000 * su.areas(result, reference=plots, strata=strata)[["cover", "cover_low", "cover_high"]]
    )
    areas, reach = np.array([21_158, 11_686, 285_770, 581_386]), np.array([6158, 3756, 15_510, 16_282])
    np.testing.assert_allclose(hectares["cover"], areas, atol=1)
    np.testing.assert_allclose(areas - hectares["cover_low"], reach, rtol=0.025)
    np.testing.assert_allclose((hectares["cover_high"] - areas)[2:], reach[2:], rtol=0.025)
    assert (hectares["cover_high"] > areas + reach).all()
    assert 1 - su.assess(result, plots, strata=strata)["mae"].sum() / 2 == pytest.approx(0.9465, abs=1e-4)


def test_plots_without_weights_that_are_not_spread_like_the_map_are_warned_of():
    result, plots, _ = olofsson()
    for function in su.assess, su.areas:
        with pytest.warns(su.ResultWarning, match="not spread like the map") as heard:
            function(result, reference=plots.drop(columns="stratum"))
        assert "uneven_plots" in [warning.message.note.code for warning in heard]
    with pytest.warns(su.ResultWarning, match="strata but no weights.*every plot counts alike"):
        su.assess(result, plots)
    for seed in range(20):
        su.assess(result, plots_of(result["class_fraction"].values, 30, seed, list(result["class"].values)))


def test_a_stratified_sample_gives_the_error_of_the_whole_map():
    found = random_cover((60, 60), weights=(4, 1, 1))
    true = np.where(found.argmax(axis=0) == 0, found, found[::-1])  # Only the rare strata are wrong.
    result, scores = result_of(found), []
    for seed in range(40):
        plots = su.sample(result, 60, stratified=True, seed=seed)
        plots[CLASSES] = true[:, plots["row"], plots["col"]].T
        scores.append(su.assess(result, plots).loc["soil"])
    scores, error = pd.DataFrame(scores), found[2] - true[2]
    for name, value in {
        "mae": abs(error).mean(),
        "rmse": np.sqrt((error**2).mean()),
        "bias": error.mean(),
    }.items():
        assert scores[name].mean() == pytest.approx(value, rel=0.15, abs=0.003)
        assert ((scores[f"{name}_low"] <= value) & (value <= scores[f"{name}_high"])).mean() >= 0.9


def test_a_corrections_stated_error_follows_the_weights(tmp_path):
    scene, library, cover = misleading_scene()
    plots = plots_of(cover, 40)
    plots.loc[:9, CLASSES] = plots.loc[:9, CLASSES[::-1]].to_numpy(copy=True)  # No correction can mend these.
    stated = []
    for weight in 0.1, 10:
        weighted, store = plots.assign(weight=[weight] * 10 + [1] * 30), tmp_path / f"{weight}.zarr"
        su.unmix(scene, library, reference=weighted, output=store, workers=0)
        scores = su.assess(store)
        note = next(note for note in scores.attrs["notes"] if note.startswith("Corrected"))
        assert f"is {100 * scores['mae'].mean():.1f} points" in note and "95% interval" in note
        stated.append(scores["mae"].mean())
    assert stated[1] > 2 * stated[0]
