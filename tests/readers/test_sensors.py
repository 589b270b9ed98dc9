import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.sensors import SENSORS, band_key, find_sensor, match_names, sensor_of_bands


@pytest.mark.parametrize(
    ("key", "names"),
    [
        ("B2", ["B02", "b2", "SR_B2", "sur_refl_b02", "sr_band2", "T33UUU_B02_10m", "B2 (490 nm)"]),
        ("B8A", ["B8A", "b8a", "B08A"]),
        ("swir16", ["SWIR_1", "swir16", "nbart_swir_1"]),
        ("rededge1", ["Red Edge 1", "rededge071"]),
        (None, ["Band 2", "band_2", "SAMPLE_1", "fid", "ST_B10", "QA_PIXEL", "rgb1"]),
    ],
)
def test_spellings(key, names):
    assert {band_key(name) for name in names} == {key}


@pytest.mark.parametrize(
    ("names", "sensor"),
    [
        ("B2 B8A", "sentinel-2"),
        ("B2 B3 B4 B8 B11 B12", "sentinel-2"),
        ("SR_B5 SR_B6", "landsat-8"),
        ("SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B7", "landsat-7"),
        ("sur_refl_b01 sur_refl_b02", "modis"),
        ("red nir", "common"),
        ("B2 B3 B4", None),
        (" ".join(f"B{n}" for n in range(1, 13)), None),
    ],
)
def test_what_names_tell(names, sensor):
    assert sensor_of_bands(names.split()) == SENSORS.get(sensor)


def test_a_number_matches_a_colour_only_through_the_sensor():
    assert match_names(["B4", "B02"], ["SR_B2", "red"]) == [None, 0]
    assert match_names(["B4", "B3"], ["green", "red"], find_sensor("Landsat 8")) == [1, 0]
    assert match_names(["B4", "B3"], ["green", "red"], find_sensor("ETM+")) == [None, 1]
    with pytest.raises(InputError, match="--wavelengths"):
        find_sensor("landsat")


def test_the_table_agrees_with_itself():
    for sensor in SENSORS.values():
        assert all(sensor.band(name) for stack in sensor.stacks for name in stack.split())
        for band in sensor.bands:
            usual = SENSORS["common"].band(next(iter(band.aliases), None))
            assert usual is None or abs(usual.centre - band.centre) < max(usual.width, band.width) / 2
