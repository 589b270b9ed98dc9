import io
import json
from functools import partial

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import scene_unmix as su
from scene_unmix.errors import InputError
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.result.view import Result
from scene_unmix.view import observed, plots
from scene_unmix.view.plots import style
from tests.view.results import UTM, classes_only, make_result, quarters, with_cover, without_classes

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def pair():
    return make_result(transform=UTM)


def images(figure):
    return {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}


def observed_of(result, scene=None):
    return observed.observed(Result(result), scene)


def lines(figure):
    return {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}


def test_each_material_found_is_mapped_in_map_coordinates(pair):
    result, _ = pair
    figure = plots.abundances(result, figure=Figure)
    assert set(images(figure)) == set(result.endmember.values[:4])
    np.testing.assert_allclose(images(figure)["soil 1"], result.abundance.sel(endmember="soil 1"))
    axes = figure.axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((500_000, 500_900), (4_199_280, 4_200_000))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Easting (m)", "Northing (m)")


def test_a_plot_is_pyplots_by_default(pair):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = plots.convergence(pair[0])
    assert pyplot.gcf() is figure
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), pair[0].history_distance)
    pyplot.close(figure)


def test_a_rotated_grid_is_drawn_rotated():
    result, _ = make_result((10, 20), transform=(100.0, 3.0, 4.0, 900.0, 4.0, -3.0))
    axes = plots.dominant(result, figure=Figure).axes[0]
    to_map = axes.images[0].get_transform() - axes.transData
    np.testing.assert_allclose(to_map.transform((20, 10)), (200, 950))


@pytest.mark.parametrize(("classes", "maps"), [(None, "class_abundance"), (False, "abundance")])
def test_the_dominant_map_has_the_colours_of_its_legend(pair, classes, maps):
    result, _ = pair
    axes = plots.dominant(result, classes=classes, figure=Figure).axes[0]
    winner = result[maps].idxmax(result[maps].dims[0]).values
    for key in axes.get_legend().get_patches():
        coloured = np.isclose(axes.images[0].get_array(), key.get_facecolor()).all(-1)
        np.testing.assert_array_equal(coloured, winner == key.get_label())
    assert len(axes.get_legend().get_patches()) == len(set(winner.ravel()))


def test_flagged_pixels_are_set_apart_on_the_maps_by_their_most_telling_reason(pair):
    result = with_cover(pair[0], poor_fit=np.s_[:4], too_bright=np.s_[:2])

    def rows_of(figure):
        image, keys = figure.axes[0].images[0].get_array(), figure.axes[0].get_legend().get_patches()
        rows = {key.get_label(): np.isclose(image, key.get_facecolor()).all((1, 2)) for key in keys}
        return {label: np.flatnonzero(whole).tolist() for label, whole in rows.items()}

    drawn = rows_of(plots.flags(result, figure=Figure))
    assert (drawn["Too bright"], drawn["Poor fit"], len(drawn["Not flagged"])) == ([0, 1], [2, 3], 20)
    assert rows_of(plots.dominant(result, classes=True, figure=Figure))["Flagged"] == [0, 1, 2, 3]


def test_fractions_and_shade_are_drawn_for_any_result_and_a_shade_spectrum_is_no_cover():
    plain = without_classes(quarters())
    shaded = plain.copy(deep=True).assign_coords(is_shade=("endmember", np.arange(10) == 9))
    shaded["abundance"][9], shaded["peak_abundance"][9] = shaded["abundance"][0].values, 0.2
    normalized = with_cover(quarters()).drop_vars(["shade", "flags"])
    for result in quarters(), with_cover(quarters()), normalized, plain, shaded:
        drawn = images(plots.fractions(result, figure=Figure)) | images(plots.shade(result, figure=Figure))
        np.testing.assert_allclose([image[3, 3] for image in drawn.values()], [0.75, 0.25, 0.2], rtol=1e-5)


def test_true_colour_shows_leaves_green_with_or_without_the_scene():
    result, scene = make_result((4, 4), 100, abundance=np.ones((1, 4, 4)), case=0)
    for given, title in (scene, "True colour"), (None, "True colour, reconstructed"):
        red, green, blue, _ = images(plots.true_colour(result, scene=given, figure=Figure))[title][0, 0]
        assert green > max(red, blue)
    (title,) = images(plots.true_colour(result.isel(band=slice(30, None)), figure=Figure))
    assert title.startswith("False colour")


def test_the_ticks_of_small_maps_do_not_overlap():
    figure = plots.abundances(make_result((32, 32), materials=8, transform=UTM)[0], figure=Figure)
    figure.draw_without_rendering()
    axes = figure.axes[4]
    for axis in axes.xaxis, axes.yaxis:
        low, high = axis.get_view_interval()
        ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        boxes = [tick.label1.get_window_extent().padded(3) for tick in ticks]
        assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_rare_but_strong_material_is_among_those_shown():
    maps = np.full((9, 12, 12), 0.1) * np.linspace(1, 0, 9)[:, None, None]
    maps[8, 3, 3] = 1
    result, _ = make_result((12, 12), abundance=maps)
    assert result.endmember.values[8] in images(plots.abundances(result, limit=3, figure=Figure))


def test_a_pixel_shows_its_three_spectra_on_the_bands_used(pair):
    result, scene = pair[0].isel(band=slice(2, None)), pair[1]
    drawn = lines(plots.pixel(result, 3, 7, scene=scene, figure=Figure))
    np.testing.assert_allclose(drawn["Observed"], scene[3, 7, 2:])
    np.testing.assert_allclose(drawn["Fitted"], result.abundance[:, 3, 7] @ result.spectra, rtol=1e-5)
    np.testing.assert_allclose(drawn["Stripe"], result.stripe[:, 7])


def test_a_band_is_named_by_its_place_in_the_scene(pair):
    result, scene = pair[0].isel(band=slice(2, None)), pair[1]
    clean = result.abundance.dot(result.spectra.sel(band=5), dim="endmember")
    for choice in ({"band": 5}, {"wavelength": 950}):
        drawn = images(plots.band(result, **choice, rows=slice(4, 9), scene=scene, figure=Figure))
        np.testing.assert_allclose(drawn["Observed"], scene[4:9, :, 5])
        np.testing.assert_allclose(drawn["Reconstructed"], clean[4:9], rtol=1e-5)


def test_row_stripes_are_drawn_against_rows(pair):
    result = pair[0].rename(x="y", y="x")
    figure = plots.stripes(result, figure=Figure)
    assert figure.axes[0].get_xlabel() == "Row"
    np.testing.assert_array_equal(images(figure)["Stripes removed"], result.stripe)


def test_names_are_never_read_as_mathematics(pair):
    names = [r"$\bad{$", "_hidden", r"a\$b$^$", "two\nlines", *"abcdef"]
    result = pair[0].assign_coords(endmember=names)
    for plot in (plots.abundances, plots.dominant, plots.spectra):
        figure = plot(result, figure=Figure)
        figure.savefig(io.BytesIO(), format="raw", dpi=30)
    assert len(figure.axes[0].get_legend().get_texts()) == 4


def test_thumbnails_are_block_means_whatever_the_windows(monkeypatch):
    monkeypatch.setattr(style, "WINDOW", 10)
    values = np.random.default_rng(0).random((23, 38))
    image = xr.DataArray(np.where(values < 0.2, np.nan, values), dims=("y", "x"))
    small = style.thumbnail(image.variable.chunk(7), 10)
    assert small.steps == (3, 4)
    np.testing.assert_allclose(small.values, image.coarsen(y=3, x=4, boundary="pad").mean(), rtol=1e-5)


def test_a_local_scene_is_reopened_with_its_options_if_it_still_matches(tmp_path):
    (result, scene), path = make_result(), tmp_path / "scene.zarr"
    (100 * scene).to_dataset(name="cube").to_zarr(path, zarr_format=2)
    result = result.assign_attrs(scene_source=str(path), scene_open_options='{"scale": 100}')
    np.testing.assert_allclose(observed_of(result), scene, rtol=1e-6)
    assert observed_of(result.isel(x=slice(5))) is None
    assert observed_of(result.assign_attrs(scene_open_options='{"scale": 40}')) is None
    path.rename(moved := tmp_path / "moved.zarr")
    assert observed_of(result) is None
    np.testing.assert_allclose(observed_of(result, moved), scene, rtol=1e-6)


def test_no_address_in_a_result_is_followed(pair, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(observed, "open_scene", lambda *args, **options: calls.append(options) or pair[1])
    for source in ("memory://scene.zarr", "zip::memory://a.zip", "/vsimem/a.tif", "memory"):
        assert observed_of(pair[0].assign_attrs(scene_source=source)) is None
    options = json.dumps({"mask": "memory://mask.tif", "scale": 2})
    observed_of(pair[0].assign_attrs(scene_source=str(tmp_path), scene_open_options=options))
    assert calls == [{"scale": 2}]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda result, scene: plots.pixel(result, 24, 0), "no pixel"),
        (lambda result, scene: plots.band(result, 20), "nearest"),
        (lambda result, scene: plots.band(result, wavelength=1.6), "400 to 2500"),
        (lambda result, scene: plots.abundances(result, "granite"), "granite"),
        (lambda result, scene: plots.band(result, scene=scene[1:]), "came from"),
        (lambda result, scene: plots.band(result, scene=scene[..., ::-1]), "came from"),
    ],
)
def test_a_wrong_request_gets_a_plain_error(pair, draw, message):
    with pytest.raises(InputError, match=message):
        draw(*pair)


def test_a_library_is_drawn_by_class_from_memory_or_a_file(tmp_path):
    library = make_scene((2, 2), 20).library
    su.write_library(library, tmp_path / "library.csv")
    for source in library, tmp_path / "library.csv":
        axes = plots.spectra(source, colours={"soil": "#102030"}, figure=Figure).axes[0]
        assert {key.get_text() for key in axes.get_legend().get_texts()} == set(library["class"].values)
        soils = [line.get_ydata() for line in axes.lines if line.get_color() == "#102030"]
        np.testing.assert_allclose(soils, library[library["class"] == "soil"], rtol=1e-5)


def test_without_the_spectras_maps_the_classes_stand_in_or_the_error_names_the_option():
    whole = with_cover(quarters())
    result = classes_only(whole)
    drawn = [images(plots.true_colour(each, figure=Figure)).popitem()[1] for each in (whole, result)]
    np.testing.assert_allclose(*drawn, atol=1e-5)
    for needy in su.reconstruct, plots.abundances, plots.band, partial(plots.dominant, classes=False):
        with pytest.raises(InputError, match="--maps all"):
            needy(result)
