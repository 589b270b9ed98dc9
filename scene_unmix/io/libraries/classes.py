"""Classes that follow from the names of the spectra, as in the USGS and ECOSTRESS libraries."""

import re
from collections import Counter
from collections.abc import Sequence

from scene_unmix.io.libraries.spectra import ERROR_BARS

_ARCHIVE = re.compile(r"^(s07|splib0\d)\w*?_(?=[A-Z][a-z])")  # USGS file names begin with their collection.
_SAMPLE = re.compile(r"(?<=[A-Za-z]{3})([_-][A-Z]*[\d(].*|\d+$|[,;:]$)")
_WORTH_GROUPING = 0.25  # the share of the spectra that have a namesake


def class_of(name: str) -> str:
    """The first word, without a sample's number: Alunite for "Alunite GDS84" or "Alunite_GDS84_Na03"."""
    if ERROR_BARS.match(name):
        return "error bars"
    word = next(iter(_ARCHIVE.sub("", name).split()), "")
    return word if "+" in word else _SAMPLE.sub("", word)  # A mixture is none of its parts.


def suggestion(names: Sequence[str], classes: Sequence[str] | None) -> str | None:
    """Advice to group by name, if that would join many spectra, and into finer classes than they have."""
    counts = Counter(class_of(name).casefold() for name in names if not ERROR_BARS.match(name))
    shared = [count for count in counts.values() if count > 1]
    if len(shared) < 2 or sum(shared) < _WORTH_GROUPING * counts.total():
        return None
    if classes is not None and len(counts) <= len(set(classes)):
        return None
    largest = counts.most_common(1)[0][0]
    example = next(name for name in names if class_of(name).casefold() == largest)
    return (
        f"{sum(shared):,} of its spectra share the first word of their name with another. class_from='name' "
        f"(--class-from name) would report classes such as {class_of(example)}, which are more reliable than "
        "single samples."
    )
