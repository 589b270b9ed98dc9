import csv

import numpy as np
import pytest

import scene_unmix as su
from tests.stored.make import unpack


def test_a_result_of_format_1_still_gives_a_report_and_exports(tmp_path, undrawn):
    unpack(1, tmp_path)
    result = su.open_result(tmp_path / "default-result")
    np.testing.assert_allclose(
        result["shade"], (1 - result["abundance"].sum("endmember", skipna=False)).clip(0), atol=1e-6
    )
    assert "older than flags" in su.report(result, tmp_path / "report.html").read_text("utf-8")
    with su.export(result, tmp_path / "areas.csv").path.open() as file:
        covers = [float(row["cover"]) for row in csv.DictReader(file) if row["cover"]]
    assert covers == pytest.approx(result["class_fraction"].mean(("y", "x")).values.tolist(), abs=1e-5)
    codes = np.fromfile(
        su.export(result, tmp_path / "classes.img", variables="dominant_class").path, np.uint8
    )
    expected = (result["class_fraction"].fillna(0).argmax("class") + 1) * result["residual_rmse"].notnull()
    np.testing.assert_array_equal(codes, expected.values.ravel())
