import inspect

import click
from click.testing import CliRunner

from scene_unmix.cli import flags
from scene_unmix.readers.libraries.library import open_library


def parse(line):
    @click.command()
    @click.option("--other")
    @flags.library
    def command(**kwargs):
        return flags.library.take(kwargs), kwargs

    return CliRunner().invoke(command, line, standalone_mode=False).return_value


def test_flags_become_keywords_of_open_library():
    options, rest = parse(
        "--select 'a*' --select b --class soil --class-column level_2 --library-scale 100 "
        "--spectra-in rows --library-variable M --decimal , --encoding cp1251"
    )
    assert rest == {"other": None}
    assert (options["names"], options["classes"], options["scale"]) == (("a*", "b"), ("soil",), 100)
    assert len(options) == 8
    assert options.keys() <= inspect.signature(open_library).parameters.keys()


def test_flags_not_given_are_left_to_the_defaults():
    assert parse("--other 1") == ({}, {"other": "1"})
