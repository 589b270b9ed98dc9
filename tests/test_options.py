"""An option is spelt in a signature, a docstring, a dataclass, a flag and the manual. The copies agree."""

import ast
import inspect
import json
import re
from dataclasses import fields
from pathlib import Path

import click
import pytest

import scene_unmix as su
from scene_unmix import api
from scene_unmix.cli import main, run_commands
from scene_unmix.cli.flags import library, scene, take_run_options
from scene_unmix.model.options import MIXINGS, STRIPES, Options
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.solver.devices import DEVICES, ENGINES
from scene_unmix.solver.problem import REGULARIZERS
from tests.cli.test_settings import received
from tests.run.runs import inputs

DOCS = Path(__file__).parents[1] / "docs"
DEFAULTS = su.unmix.__kwdefaults__
FIELDS = {field.name: field.default for kind in (Options, Execution) for field in fields(kind)}
CHOICES = {
    "regularizer": REGULARIZERS,
    "stripes": STRIPES,
    "mixing": MIXINGS,
    "device": DEVICES,
    "engine": ENGINES,
}
# A value for each field that is neither its default nor another's, `model` aside.
UNUSUAL = {
    "regularizer": "sstv",
    "stripes": "rows",
    "mixing": "intimate",
    "incidence": 41.0,
    "emergence": 12.0,
    "noise_sigma": 0.03,
    "outlier_threshold": 2.5,
    "lambda1": 0.1,
    "lambda2": 0.2,
    "lambda3": 0.3,
    "sum_weight": 0.4,
    "edge_scale": 0.5,
    "screen": False,
    "ignore": ((1340.0, 1460.0),),
    "maps": "all",
    "normalize": True,
    "standard_errors": True,
    "keep_hazy": True,
    "tol": 0.06,
    "max_rounds": 7,
    "client": "tcp://127.0.0.1:1",
    "workers": 3,
    "memory_limit": "2GB",
    "tile": (16, 24),
    "device": "cpu",
    "engine": "array",
    "wait": 8.0,
    "checkpoint_every": 9.0,
    "progress": False,
}
SCENE_DEFAULTS = {
    p.name: p.default
    for p in inspect.signature(su.open_scene).parameters.values()
    if p.kind is p.KEYWORD_ONLY
}


def flags_of(command, prefix):
    return {p.name.removeprefix(prefix): p for p in command.params if p.name.startswith(prefix)}


def described(function):
    """Each argument's text in the docstring."""
    section = inspect.getdoc(function).partition("Args:\n")[2].partition("\n\n")[0]
    return dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", section, re.M))


def stated_default(text):
    """The default that a flag's help or a cell of the manual states, as a Python value."""
    words = {"on": True, "off": False}
    try:
        return words[text] if text in words else ast.literal_eval(text)
    except ValueError, SyntaxError:
        return text


@pytest.mark.parametrize("name", ["unmix", "open_scene", "open_library", "export", "library_from_regions"])
def test_a_docstring_describes_each_argument_in_order(name):
    function = getattr(su, name)
    assert list(described(function)) == list(inspect.signature(function).parameters)


def test_the_signature_has_the_fields_of_the_dataclasses_and_their_defaults():
    assert {name: DEFAULTS[name] for name in FIELDS} == FIELDS
    assert DEFAULTS.keys() - FIELDS.keys() == {
        "output",
        "overwrite",
        "resume",
        "like",
        "reference",
        "storage_options",
    }


@pytest.mark.parametrize("function", [su.unmix, su.plan])
@pytest.mark.parametrize("given", [UNUSUAL, {"model": su.Constrained(epsilon=1), "normalize": True}])
def test_each_keyword_reaches_its_field(function, given, monkeypatch):
    assert {*UNUSUAL, "model"} == FIELDS.keys()
    for name in "run", "make_plan":
        monkeypatch.setattr(api, name, lambda inputs, execution, *rest: (inputs.options, execution))
    options, execution = (
        kind(**{field.name: given[field.name] for field in fields(kind) if field.name in given})
        for kind in (Options, Execution)
    )
    assert function(*inputs(), **given) == (options, execution)


@pytest.mark.parametrize(
    "command",
    [run_commands.run_command, run_commands.plan_command, run_commands.batch_command],
    ids=lambda c: c.name,
)
def test_each_keyword_is_a_flag_of_the_same_name(command):
    flags = flags_of(command, "run_")
    own = {
        "output",
        "overwrite",
        "resume",
        "progress",
        "storage_options",
        "model",
        "reference",
    }  # spelt otherwise
    assert flags_of(command, "reference_")["source"].opts == ["--reference"]
    assert flags.keys() == DEFAULTS.keys() - own | {field.name for field in fields(su.Constrained)}
    renamed = {
        name: flag.opts for name, flag in flags.items() if flag.opts != [f"--{name.replace('_', '-')}"]
    }
    assert renamed == {"client": ["--scheduler"]}
    assert flags_of(command, "scene_").keys() == SCENE_DEFAULTS.keys() - {"files"}
    shared = {"storage_options", "wavelengths"}  # those flags are the scene's
    assert flags_of(command, "library_").keys() == su.open_library.__kwdefaults__.keys() - shared


def test_a_flag_that_is_left_out_leaves_the_default_to_the_function():
    values = received("a", "b", "-o", "c")
    assert take_run_options(values) == scene.take(values) == library.take(values) == {}


def test_help_states_each_default_and_states_it_rightly():
    for prefix, defaults in ("run_", DEFAULTS), ("scene_", SCENE_DEFAULTS):
        for name, flag in flags_of(run_commands.run_command, prefix).items():
            found = re.search(r"\[default: (\S+)\]|(\w+) \(the default\)", flag.help)
            stated = stated_default(found[1] or found[2]) if found else None
            default = defaults.get(name)
            assert stated == (None if default is False or default == () else default), name


@pytest.mark.parametrize("name", CHOICES)
def test_every_choice_is_in_the_docstring_and_the_help(name):
    assert set(re.findall(r'"(\w+)"', described(su.unmix)[name])) == set(CHOICES[name])
    assert set(CHOICES[name]) <= set(
        re.findall(r"\w+", flags_of(run_commands.run_command, "run_")[name].help)
    )


def test_flags_and_a_settings_file_give_the_same_keywords(tmp_path):
    given = {name: value for name, value in UNUSUAL.items() if name != "progress"}
    flags, words, lines = flags_of(run_commands.run_command, "run_"), [], []
    for name, value in given.items():
        flag = flags[name]
        lines.append(f"{flag.opts[0].removeprefix('--')} = {json.dumps(value)}")
        if flag.is_flag:
            words.append((flag.opts if value else flag.secondary_opts)[0])
        else:
            words += [flag.opts[0], {"ignore": "1340-1460", "tile": "16,24"}.get(name, value)]
    (tmp_path / "all.toml").write_text("\n".join(lines))
    for arguments in words, ["--settings", tmp_path / "all.toml"]:
        assert take_run_options(received("a", "b", "-o", "c", *arguments)) == given


def test_every_flag_has_help():
    commands = [main.get_command(None, name) for name in main.list_commands(None)]
    options = [p for command in commands for p in command.params if isinstance(p, click.Option)]
    assert not [option.opts for option in options if not option.help and not option.hidden]


def test_the_manual_names_each_keyword_and_its_default():
    page = (DOCS / "options.md").read_text("utf-8")
    assert not [name for name in DEFAULTS if not re.search(rf"`{name}\b", page)]
    in_force = DEFAULTS | {"tol": Options().tolerance, "max_rounds": Options().round_limit}
    expected = {"Keyword": in_force, "`Constrained`": {f.name: f.default for f in fields(su.Constrained)}}
    tables = re.findall(r"^\| (\S+) \| Default \|.*\n.*\n((?:\|.*\n)+)", page, re.M)
    assert {title for title, _ in tables} == expected.keys()
    for title, rows in tables:
        for row in rows.splitlines():
            names, cell = (part.replace("`", "").strip() for part in row.split("|")[1:3])
            names, values = names.split(", "), cell.split(", ")
            for name, value in zip(names, values * len(names), strict=False):
                default = expected[title][name]
                if isinstance(default, str | float | int):
                    assert stated_default(value) == default, name
