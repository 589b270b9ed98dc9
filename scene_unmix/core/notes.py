"""What the user should hear besides the numbers. Programs tell notes apart by code, never by text."""

import inspect
import logging
import os
import traceback
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any

from scene_unmix.errors import ConvergenceWarning, ResultWarning

log = logging.getLogger(__name__)

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class Level(IntEnum):
    INFO = 0  # usual, and only worth knowing
    GUESS = 1  # something was assumed or left out, which the user should check: a warning in the log
    DOUBT = 2  # the answer should not be taken at face value: a Python warning


@dataclass(frozen=True)
class Note:
    code: str
    text: str  # whole sentences, complete without the title
    level: Level = Level.INFO
    title: str = ""
    fields: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def announce(self) -> None:
        """A Python warning, which points at the user's call, or a log record. Both carry it as `note`."""
        if self.level == Level.DOUBT:
            warning = (ConvergenceWarning if self.code == "convergence" else ResultWarning)(self.text)
            vars(warning)["note"] = self
            stack = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
            ours = [depth for depth, (frame, _) in stack if frame.f_code.co_filename.startswith(_PACKAGE)]
            warnings.warn(warning, stacklevel=max(ours, default=0) + 1)
        else:
            level = logging.WARNING if self.level == Level.GUESS else logging.INFO
            log.log(level, "%s", self.text, extra={"note": self})


class Notes(list[Note]):
    """Notes in the order in which they were made. Scenes, results and tables keep their `texts`."""

    @classmethod
    def of(cls, code: str, texts: Iterable[str], level: Level = Level.INFO) -> Notes:
        """From texts that were kept."""
        return cls(Note(code, text, level) for text in texts)

    def info(self, code: str, text: str, **fields: Any) -> None:
        self.append(Note(code, text, Level.INFO, fields=fields))

    def guess(self, code: str, text: str, **fields: Any) -> None:
        self.append(Note(code, text, Level.GUESS, fields=fields))

    def doubt(self, code: str, text: str, **fields: Any) -> None:
        self.append(Note(code, text, Level.DOUBT, fields=fields))

    @property
    def texts(self) -> list[str]:
        """The doubts come first."""
        return [note.text for note in sorted(self, key=lambda note: note.level != Level.DOUBT)]

    def announce(self, least: Level = Level.INFO) -> None:
        """Each note once, however often it was made."""
        for note in dict.fromkeys(self):
            if note.level >= least:
                note.announce()


def warn(code: str, text: str, **fields: Any) -> None:
    """Announce a guess at once, where nothing keeps notes."""
    Note(code, text, Level.GUESS, fields=fields).announce()
