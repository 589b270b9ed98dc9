"""The colours of classes: as a map reader expects from their names, distinct, and open to choice."""

import colorsys
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, islice

from scene_unmix.core.extras import require
from scene_unmix.errors import InputError

Colours = Mapping[str, str]

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#222222")
GREY, FLAGGED_COLOUR = "#9aa3ad", "#f5a3f5"
_GREENS = "#17a06b", "#a6d854", "#14532d", "#66c2a5"
_BLUES = "#1f6fd0", "#7cc4f0", "#12306b"
_REDS = "#d7402b", "#8c1c13", "#f4977f"
_GREYS = "#8a8f98", "#44474d", "#c9ccd1"
# The first pattern that matches a word of the name decides, so "dry grass" is straw and not green.
_CUSTOMS = {
    r"shade|shadow": ("#111111",),
    r"npv|non ?photosynth\w*|dry|dead|senesc\w*|litter|residue|straw|bark|wood": ("#e3c567", "#b08d2e"),
    r"burn\w*|char\w*|ash|coal": ("#2b2b2b", *_GREYS),
    r"snow|ice|glacier|clouds?|salt": ("#d6eef7", "#a5d8e6"),
    r"water|lake|river|sea|ocean|pond|wasser": _BLUES,
    r"wetland|marsh|mangrove": ("#3aa6a0",),
    r"trees?|forest|wood(land|y)|conifer\w*|deciduous|canopy": ("#1b6b35", *_GREENS),
    r"grass\w*|low veg\w*|lawn|meadow|pasture|crop\w*|herb\w*": ("#8fce4a", *_GREENS),
    r"veg\w*|gv|pv|photosynth\w*|lea(f|ves)|plants?|shrub\w*": _GREENS,
    r"red": _REDS,
    r"green": _GREENS,
    r"blue": _BLUES,
    r"yellow": ("#f0e442",),
    r"impervious|urban|built\w*|buildings?|roof\w*|sealed|bricks?|tiles?": _REDS,
    r"roads?|pave\w*|asphalt|bitumen|concrete|street|rocks?|gravel|metal": _GREYS,
    r"sand|dunes?|beach": ("#e8d29a", "#c9a55c"),
    r"soils?|bare|dirt|earth|substrate|boden": ("#a9743a", "#6b4423", "#d9b38c"),
}
_APART = 60  # distance in 8-bit RGB at which two patches of a map are told apart at a glance
_COMPARED = 24  # beyond this many, colours cannot all be distinct


def colours_for(names: Sequence[str], chosen: Colours | None = None) -> dict[str, str]:
    """A "#rrggbb" for each name. The earlier names have the first pick."""
    colours = {_match(name, names): _parse(colour) for name, colour in (chosen or {}).items()}

    def take(name: str, candidates: Iterable[str]) -> None:
        taken = [rgb(colour) for colour in (FLAGGED_COLOUR, *colours.values())]
        free = (new for new in candidates if all(math.dist(rgb(new), old) >= _APART for old in taken))
        if name not in colours and (colour := next(free, None)):
            colours[name] = colour

    for name in names[:_COMPARED]:
        take(name, _customary(name))
    for name in names[:_COMPARED]:
        take(name, chain(COLOURS, islice(_hues(), 100)))
    return {name: colours.get(name, hue) for name, hue in zip(names, _hues(), strict=False)}


def rgb(colour: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(colour[1:]))


def _customary(name: str) -> tuple[str, ...]:
    words = re.sub(r"[\W\d_]+", " ", name.lower())
    return next((shades for key, shades in _CUSTOMS.items() if re.search(rf"\b({key})\b", words)), ())


def _hues() -> Iterator[str]:
    for step in count():
        parts = colorsys.hls_to_rgb((0.75 + 0.618034 * step) % 1, (0.45, 0.65, 0.3)[step % 3], 0.6)
        yield "#" + bytes(round(255 * part) for part in parts).hex()


def _match(name: str, names: Sequence[str]) -> str:
    alike = [known for known in names if known.casefold() == str(name).casefold()]
    if not alike:
        examples = ", ".join(map(repr, names[:8]))
        raise InputError(f"There is no {name!r} to give a colour to; the names include {examples}")
    return name if name in alike else alike[0]


def _parse(colour: str) -> str:
    if isinstance(colour, str) and (digits := re.fullmatch(r"#?([0-9a-f]{6})", colour.strip().lower())):
        return f"#{digits[1]}"
    try:
        return require("matplotlib.colors", "plot", "A colour that is not written as #rrggbb").to_hex(colour)
    except ValueError:
        raise InputError(f"{colour!r} is not a colour: give one such as #1f6fd0 or navy") from None
