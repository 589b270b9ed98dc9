"""A signal ends a run in every stage, also inside a kernel that would not return for an hour."""

import signal
import threading
import time

import pytest

import scene_unmix as su
from scene_unmix.run import passes
from scene_unmix.run.signals import TASK_THREAD, StopSignals, Terminated
from tests.run.runs import read_until, start

pytestmark = pytest.mark.timeout(120)

STUCK = """
import hashlib, importlib, signal, sys
from scene_unmix.cli import main

def stuck(*arguments, **options):
    print("stuck", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # like a kernel: no GIL, and deaf to signals

signal.signal(signal.SIGINT, signal.default_int_handler)
module, name = sys.argv[1].split(":")
setattr(importlib.import_module("scene_unmix." + module), name, stuck)
main(sys.argv[2:])
"""


@pytest.mark.parametrize(
    ("stage", "number", "tidy"),
    [
        ("run.preparation:make_recipe", signal.SIGINT, True),
        ("run.passes:finish", signal.SIGTERM, True),
        ("readers.libraries.library:open_library", signal.SIGTERM, False),
    ],
)
def test_one_signal_ends_the_command(files, tmp_path, stage, number, tidy):
    with start("-c", STUCK, stage, "run", *files, "-o", tmp_path / "out.zarr") as run:
        try:
            read_until(run, "stuck")
            time.sleep(0.2)
            run.send_signal(number)
            said = run.communicate(timeout=60)[0]
        finally:
            run.kill()
    assert run.returncode == 128 + number and "Stopped by a signal" in said
    assert "Traceback" not in said and not (tidy and list(tmp_path.rglob("lease.json")))


def test_a_task_that_was_left_behind_writes_nothing_more(files, tmp_path, monkeypatch):
    go_on, went_on = threading.Event(), []

    def finish(*arguments):
        signal.raise_signal(signal.SIGTERM)
        go_on.wait()
        went_on.append(True)

    monkeypatch.setattr(passes, "finish", finish)
    monkeypatch.setattr("scene_unmix.run.signals.GRACE_SECONDS", 0)
    with pytest.raises(Terminated):
        su.unmix(*files, output=tmp_path, workers=0, tile=100)
    go_on.set()
    for thread in threading.enumerate():
        if thread.name == TASK_THREAD:
            thread.join()
    assert not went_on


def test_a_stop_that_python_drops_or_a_library_disguises_still_stops():
    class Finalized:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Terminated), StopSignals():
        Finalized()
        while True:
            time.sleep(0.01)
    with pytest.raises(Terminated), StopSignals():
        try:
            signal.raise_signal(signal.SIGTERM)
        except BaseException as error:
            raise ImportError from error
