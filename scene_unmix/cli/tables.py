"""What `assess`, `areas` and `sample` have in common: a table that is printed or saved."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import click

from scene_unmix.errors import ResultWarning
from scene_unmix.io.text import printable

_MOST_ROWS = 200

output_option = click.option("-o", "--output", metavar="OUT.csv", help="Save the table, and do not print it.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")


def deliver(
    make: Callable[[], Any], output: str | None, overwrite: bool, formats: Mapping[str, str], reference: Any
) -> None:
    """`formats` are for the printed columns, by the start of their titles. A file has the numbers in full."""
    from scene_unmix.io.files.staging import refuse_inputs
    from scene_unmix.reference.writing import check_output, write_table

    path = None if output is None else check_output(output, (".csv",), overwrite)
    if path and reference:
        refuse_inputs([path], [reference.source])
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", ResultWarning)
        table = make()
    doubts = [str(warning.message) for warning in heard]
    if path:
        write_table(table, path, overwrite)
    click.echo(f"Wrote {path}" if path else _laid_out(table, formats))
    for note in (note for note in table.attrs["notes"] if note not in doubts):
        click.echo(note, err=True)
    for doubt in doubts:
        click.echo(f"Warning: {doubt}", err=True)


def _laid_out(table: Any, formats: Mapping[str, str]) -> str:
    columns = []
    for title, values in table.head(_MOST_ROWS).items():
        form = next((form for start, form in formats.items() if title.startswith(start)), None)
        if form:
            cells = ["-" if value != value else format(value, form) for value in values]
        else:
            cells = [printable(str(value)) for value in values.astype(str)]
        width = max(map(len, [title, *cells]))
        columns.append([cell.rjust(width) if form else cell.ljust(width) for cell in (title, *cells)])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if len(table) > _MOST_ROWS:
        lines.append(f"and {len(table) - _MOST_ROWS:,} more rows, which -o saves")
    return "\n".join(lines)
