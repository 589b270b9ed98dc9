"""Code and scripts that were written for a release still work: its names, arguments and flags remain."""

import json
import pkgutil
from pathlib import Path

import pytest

from scene_unmix.cli import main
from tests.released.record import arguments, flags

# Defaults that were changed on purpose. Each released value is still accepted, and means what it did.
NEW_DEFAULTS = {("scene_unmix:plot.dominant", "classes"): "None"}  # the classes, where there are some


def recorded(section):
    return [
        pytest.param(name, entry, id=f"{file.stem}-{name}")
        for file in sorted(Path(__file__).parent.glob("*.json"))
        for name, entry in json.loads(file.read_text("utf-8"))[section].items()
    ]


@pytest.mark.parametrize(("path", "then"), recorded("names"))
def test_a_released_name_takes_the_same_arguments(path, then):
    now = arguments(pkgutil.resolve_name(path))
    assert now.keys() == then.keys()
    if then:
        assert f"{now['positional']} ".startswith(f"{then['positional']} ".lstrip())
        for name, default in then["defaults"].items():
            assert now["defaults"][name] == NEW_DEFAULTS.get((path, name), default) or default == "required"
        added = now["defaults"].keys() - then["defaults"].keys()
        assert not [name for name in added if now["defaults"][name] == "required" and name[0] != "*"]


@pytest.mark.parametrize(("name", "then"), recorded("commands"))
def test_a_released_command_takes_the_same_flags(name, then):
    now = flags(main.get_command(None, name))
    assert {flag: now.get(flag) for flag in then} == then
    assert not [flag for flag in now.keys() - then.keys() if now[flag].endswith("required")]
