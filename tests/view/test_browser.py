"""The report in a real browser."""

import shutil

import numpy as np
import pytest

from scene_unmix.view.report import pictures, write_report
from tests.view.results import make_result, with_cover, without_data

pytestmark = pytest.mark.slow

ROTATED = (500_000.0, 24.0, 18.0, 4_200_000.0, 18.0, -24.0)
ODD_NAME = "<img src=x> & co"

# Where the picture has the colour of flagged pixels, in the browser's window.
FLAGGED_SPOT = """image => {
  const {naturalWidth: width, naturalHeight: height} = image, frame = image.getBoundingClientRect();
  const pen = new OffscreenCanvas(width, height).getContext("2d");
  pen.drawImage(image, 0, 0);
  const bottom = Math.floor(JSON.parse(image.dataset.maps)[0].box[3] * height);
  const {data} = pen.getImageData(0, 0, width, bottom);
  let x = 0, y = 0, count = 0;
  for (let i = 0; i < width * bottom; i++)
    if (data[4 * i] === 245 && data[4 * i + 1] === 163) {
      x += i % width, y += Math.floor(i / width), count++;
    }
  return [frame.left + x / count / width * frame.width, frame.top + y / count / height * frame.height];
}"""


@pytest.fixture
def page():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser.new_page(viewport={"width": 1100, "height": 1600})
        browser.close()


@pytest.mark.parametrize(
    ("most", "place"), [(10**6, "Row 5, column 16"), (1000, "Rows 4 to 5, columns 16 to 17")]
)
def test_pointing_at_a_map_shows_that_places_fractions(page, tmp_path, monkeypatch, most, place):
    monkeypatch.setattr(pictures, "MOST_VALUES", most)
    maps = np.ones((2, 16, 20)) * [[[0.9]], [[0.1]]]
    maps[:, 4:6, 16:18] = [[[0.2]], [[0.6]]]
    result, _ = make_result((16, 20), abundance=maps, transform=ROTATED)
    result = with_cover(without_data(result, result["scene_row"] > 13), too_bright=(5, 16))
    result["class_fraction_error"] = result["class_fraction"] * 0 + 0.05
    renamed = {
        key: (result[key].dims, result[key].where(result[key] != "soil", ODD_NAME).values)
        for key in ("class", "endmember_class")
    }
    report = write_report(result.assign_coords(renamed), tmp_path / "report.html")

    faults = []
    page.on("pageerror", faults.append)
    page.on(
        "request",
        lambda request: request.url.startswith(("data:", report.as_uri())) or faults.append(request),
    )
    page.goto(report.as_uri())
    page.wait_for_selector("body.pointing")
    page.mouse.move(*page.locator("img.dominant").evaluate(FLAGGED_SPOT))
    lines = page.locator("#readout").inner_text().splitlines()
    assert lines[:6] == [place, ODD_NAME, "75% ± 5", "vegetation", "25% ± 5", "Shade 20%"]
    assert lines[6].startswith("Flagged: too bright")
    page.mouse.move(5, 5)
    assert page.locator("#readout").is_hidden() and not faults
