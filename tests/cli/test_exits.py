"""Trouble ends in one line, whose advice can be followed."""

import logging
import os
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import exits, main
from scene_unmix.errors import ResourceError
from scene_unmix.writers.tables import write_library
from tests.run.runs import CrashError, after_rounds, crash, made, read_until, start, stored

SCHEDULER = """
import asyncio, sys
from distributed import Scheduler, Worker

async def serve():
    quiet = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Scheduler(port=int(sys.argv[1]), **quiet) as head, Worker(head.address, nthreads=1, **quiet):
        await head.finished()

asyncio.run(serve())
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("inputs"))


def refusal(*arguments):
    outcome = CliRunner().invoke(main, list(map(str, arguments)))
    assert outcome.stderr.count("\n") == 1, outcome.stderr
    return outcome.exit_code, outcome.stderr


def test_a_damaged_checkpoint_gets_one_piece_of_advice(files, tmp_path):
    with after_rounds({3: crash}), pytest.raises(CrashError):
        su.unmix(*files, output=tmp_path, checkpoint_every=0)
    next(tmp_path.rglob("tile-*.npz")).write_bytes(b"PK")
    code, line = refusal("run", *files, "-o", tmp_path, "--resume", "-q")
    assert code == exits.BAD_INPUT and "--overwrite" in line and "--resume" not in line


def test_a_memory_limit_counts_the_process_itself(files, tmp_path):
    code, line = refusal("run", *files, "-o", tmp_path / "out", "--workers=0", "--memory-limit=50MB")
    assert code == exits.NO_RESOURCES and "this process needs 37" in line and "has 50 MB" in line
    assert "workers" not in line.partition("has 50 MB")[2] and not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["plan", "run"])
def test_more_workers_than_the_machine_holds(files, command, tmp_path, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda *args, **kwargs: pytest.fail("workers were started"))
    output = ("-o", tmp_path) if command == "run" else ()
    code, line = refusal(command, *files, *output, "--workers", 50_000)
    assert code == exits.NO_RESOURCES and "use fewer than" in line and "add workers" not in line


def test_a_killed_scheduler(files, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    endless = "--tol=1e-30", "--max-rounds=100000", f"--scheduler=tcp://127.0.0.1:{port}"
    with (
        start("-c", SCHEDULER, port) as scheduler,
        start("-m", "scene_unmix", "run", *files, "-o", tmp_path, *endless) as run,
    ):
        try:
            read_until(run, "Round 2")
            scheduler.kill()
            lines = [line for line in run.stdout if " Round " not in line]
            assert run.wait() == exits.NO_RESOURCES
        finally:
            scheduler.kill(), run.kill()
    assert len(lines) == 1 and "scheduler was lost" in lines[0], lines


def test_dask_is_hushed_only_while_a_command_runs(files):
    refusal("inspect", "none.tif")
    assert not logging.getLogger("distributed.client").filters


def test_names_that_the_terminal_cannot_spell_are_escaped(files, tmp_path):
    library = made().library
    names = [f"土壌 é {number}" for number in range(library.sizes["endmember"])]
    write_library(
        library.assign_coords({"endmember": names, "class": ("endmember", names)}), tmp_path / "library.csv"
    )
    for command in ["inspect", "library.csv"], ["run", files[0], "library.csv", "-o", "out.zarr"]:
        outcome = CliRunner(charset="cp1252").invoke(
            main, [str(tmp_path / word) if word in ("library.csv", "out.zarr") else word for word in command]
        )
        assert outcome.exit_code == 0 and r"\u571f\u58cc é" in outcome.stdout


def test_what_libraries_print_is_shown_unless_an_error_explains_it(capfd):
    with exits.complaints_held():
        os.write(2, b"a remark\n")
    with pytest.raises(ResourceError), exits.complaints_held():
        subprocess.run([sys.executable, "-c", "raise SystemExit('noise ' * 50_000)"], check=False)
        raise ResourceError("The disk is full")
    assert capfd.readouterr().err == "a remark\n"
