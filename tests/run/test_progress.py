import logging
import sys
import threading

import pytest

from scene_unmix.run import progress
from scene_unmix.run.progress import Progress


@pytest.fixture(autouse=True)
def listen(caplog, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # which would bring up the bar
    caplog.set_level(logging.INFO, "scene_unmix")


def test_a_distance_is_shown_only_once_it_means_something(caplog):
    with Progress(True) as shown:
        for number, distance in enumerate((1.0, 7.0, 0.2), 1):
            shown.round(number, distance, 1e-3)
    assert caplog.messages == [
        "Round 1: settling in",
        "Round 2: settling in",
        "Round 3: distance 2.0e-01, target 1e-03",
    ]


def test_a_stage_is_announced_while_it_lasts(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    said = threading.Event()
    monkeypatch.setattr(
        progress.log, "log", lambda level, form, text, extra: text == "Sampling" and said.set()
    )
    with Progress(True) as shown:
        shown.stage("Sampling")
        assert said.wait(30)


def test_a_short_stage_is_not(monkeypatch, caplog):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 600)
    with Progress(True) as shown:
        shown.stage("Sampling")
    assert not caplog.messages
