"""What the engine says when it skips, loses or guesses anything."""

from dataclasses import dataclass
from typing import Literal

Level = Literal["info", "warning", "error"]


@dataclass(frozen=True)
class Alarm:
    """`code` is stable and meant for programs; `message` is meant for the operator."""

    code: str
    message: str
    level: Level = "warning"
    index: int | None = None
