"""What a user should hear about a reference, besides the numbers."""

import logging
import warnings
from dataclasses import dataclass, field

from scene_unmix.errors import ResultWarning

log = logging.getLogger(__name__)


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def announce(self) -> list[str]:
        """Warn of the doubts and log the notes. Returns them all, the doubts first."""
        for note in self.notes:
            log.info("%s", note)
        for doubt in self.doubts:
            warnings.warn(doubt, ResultWarning, stacklevel=3)
        return [*self.doubts, *self.notes]


def count_of(number: int, noun: str = "plot") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
