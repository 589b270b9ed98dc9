"""When a correction backs off, and whether it tells the truth about itself."""

import numpy as np
import pytest

from scene_unmix.reference.calibration import learn, site_numbers

SPECTRA = np.random.default_rng(0).uniform(0.1, 0.6, (3, 12))


def ground(count, seed):
    """Found cover, spectra, and a true cover that has less of the first class."""
    rng = np.random.default_rng(seed)
    found = rng.dirichlet([2, 2, 2], count)
    true = found + np.outer(found[:, 0], [-0.3, 0.3, 0]) + rng.normal(0, 0.02, (count, 1)) * [1, 0, -1]
    return found, found @ SPECTRA + rng.normal(0, 0.002, (count, 12)), true


def change(correction, found, spectra):
    return np.abs(correction.apply(found, spectra)[0] - found).mean()


def test_the_stated_error_is_that_of_new_pixels():
    correction, held_out = learn(*(plots := ground(100, 0)), np.arange(100))
    found, spectra, true = ground(2000, 1)
    corrected, trust = correction.apply(found, spectra)
    assert np.abs(held_out - plots[2]).mean() == pytest.approx(np.abs(corrected - true).mean(), rel=0.2)
    errors = correction.errors(corrected, trust, np.zeros(found.shape))
    assert 0.9 < (np.abs(corrected - true) < 2 * errors).mean() < 0.99


def test_a_handful_of_plots_changes_nothing():
    for count in 1, 2, 5:
        correction, _ = learn(*ground(count, 0), np.arange(count))
        assert change(correction, *ground(100, 1)[:2]) == 0


def test_plots_that_differ_only_by_chance_change_little():
    changes = []
    for seed in range(10):
        found, spectra, _ = ground(30, seed)
        true = found + np.random.default_rng(seed).normal(0, 0.06, (30, 1)) * [1, 0, -1]
        changes.append(change(learn(found, spectra, true, np.arange(30))[0], *ground(100, 99)[:2]))
    assert np.mean(changes) < np.abs(true - found).mean() / 5


def test_a_pixel_unlike_any_plot_keeps_its_cover_and_a_large_error():
    correction, _ = learn(*ground(30, 0), np.arange(30))
    found, spectra, _ = ground(100, 1)
    assert change(correction, found, spectra) > 0.04
    for other in spectra / 10, spectra[:, ::-1]:
        corrected, trust = correction.apply(found, other)
        assert np.abs(corrected - found).mean() < 0.002
        assert correction.errors(corrected, trust, np.full(found.shape, 0.2)).min() > 0.19


def test_one_class_measured_leaves_the_others_in_proportion():
    found, spectra, true = ground(60, 0)
    correction, _ = learn(found, spectra, true * [1, np.nan, np.nan], np.arange(60))
    found, spectra, true = ground(500, 1)
    corrected = correction.apply(found, spectra)[0]
    assert np.abs(corrected - true)[:, 0].mean() < 0.025
    assert np.abs(corrected[:, 1] / corrected[:, 1:].sum(1) - found[:, 1] / found[:, 1:].sum(1)).mean() < 0.02


def test_clusters_do_not_flatter_the_score():
    """Each cluster has an error of its own, which says nothing of other ground."""
    rng = np.random.default_rng(0)
    found, spectra = (values.repeat(5, axis=0) for values in ground(12, 0)[:2])
    true = found + rng.normal(0, 0.06, (12, 1)).repeat(5, axis=0) * [1, 0, -1]
    places = rng.uniform(0, 500, (12, 2)).repeat(5, axis=0) + rng.uniform(0, 4, (60, 2))
    sites = site_numbers(places, rng.uniform(0, 500, (1000, 2)))
    honest, flattered = (
        np.abs(learn(found, spectra, true, by)[1] - true).mean() for by in (sites, np.arange(60))
    )
    assert flattered < 0.2 * honest and honest > 0.9 * np.abs(found - true).mean()
