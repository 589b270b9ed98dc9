"""Text for people: users' words made safe to show, and sizes and durations as people write them."""

import re
from collections.abc import Container, Iterable, Sequence

from scene_unmix.errors import InputError


def printable(text: str) -> str:
    """With a blank for each line break or control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def listing(names: Sequence[str], most: int = 6) -> str:
    """The first few names, for a message."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def aligned(rows: Sequence[Sequence[str]], left: Container[int] = (0,)) -> str:
    """A table. Its columns are flush right, but for those at the positions `left`."""
    columns = []
    for at, cells in enumerate(zip(*rows, strict=True)):
        width = max(map(len, cells))
        columns.append([cell.ljust(width) if at in left else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def labelled(rows: Iterable[tuple[str, str]], width: int) -> str:
    """Each text beside its label, with any further lines beneath its first."""
    return "\n".join(
        f"{'' if at else label:{width}}{printable(line)}"
        for label, text in rows
        for at, line in enumerate(text.split("\n"))
    )


def count_of(number: int, noun: str = "plot") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


_PREFIXES = "kMGTP"
_SIZE = re.compile(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgtp])(i?))?b?", re.IGNORECASE)


def parse_size(name: str, value: object) -> int:
    """Bytes, from a number or from text such as 2GB or 1.5 GiB."""
    if found := _SIZE.fullmatch(str(value).strip()):
        number, prefix, binary = found.groups()
        power = _PREFIXES.lower().index(prefix.lower()) + 1 if prefix else 0
        size = float(number) * (1024 if binary else 1000) ** power
        if 1e6 <= size < 1e18:
            return int(size)
    raise InputError(f"{name} must be a size with its unit, such as 2GB, not {value!r}")


def format_size(size: float) -> str:
    for prefix in ("", *_PREFIXES):
        if size < 999.5 or prefix == _PREFIXES[-1]:
            break
        size /= 1000
    return f"{size:.3g} {prefix}B"


def format_seconds(seconds: float) -> str:
    if seconds < 99.5:
        return f"{seconds:.2g} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def cause_of(error: BaseException) -> str:
    """Another library's error on one short line, without the passwords and signatures of any URL in it."""
    text = re.sub(r"\?\S*=[^\s']*|(?<=://)[^/\s]*@", "", str(getattr(error, "strerror", None) or error))
    return " ".join(text.split())[:300] or type(error).__name__
