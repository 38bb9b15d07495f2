"""What the window shows. A feed replaces it whole, so the window never sees it half changed."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from rt.arrays import Floats32

Voxel = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class ZMap:
    z: Floats32
    index: int
    df: float
    threshold_z: float | None
    is_two_sided: bool

    @classmethod
    def of(cls, z: Floats32, summary: dict[str, Any]) -> "ZMap":
        return cls(z, summary["index"], summary["df"], summary["threshold_z"], summary["two_sided"])


@dataclass(frozen=True, eq=False)
class RunData:
    """state: "connecting", "waiting", "running", "complete", "interrupted" or "disconnected"."""

    state: str = "connecting"
    name: str = ""
    description: dict[str, Any] = field(default_factory=dict)
    background: Floats32 | None = None
    rows: list[dict[str, Any]] = field(default_factory=list)
    alarms: list[dict[str, Any]] = field(default_factory=list)
    maps: dict[str, ZMap] = field(default_factory=dict)
    timecourse: dict[str, Any] | None = None


class Feed(Protocol):
    """Set `voxel`, and its time course follows in `data`."""

    label: str
    data: RunData
    voxel: Voxel | None

    def close(self) -> None: ...
