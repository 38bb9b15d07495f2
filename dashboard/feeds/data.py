"""What the window shows, and what it asks for. A feed replaces its data whole."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rt.core.arrays import Booleans, Floats, Floats32
from rt.core.result import CARPET_VOXELS
from rt.deliver.display.underlays import Underlay
from rt.deliver.record.journal import Probe


@dataclass(frozen=True)
class Wish:
    """`underlay` is a key of the toolbar's picker. `n_volumes` rewinds a finished run."""

    contrast: str = ""
    kind: str = "z"
    underlay: str = "reference"
    probe: Probe | None = None
    n_volumes: int | None = None


@dataclass(frozen=True, eq=False)
class MapView:
    """`values` are those of `kind`. `summary` is as in the stream's `inference` message."""

    contrast: str
    kind: str
    z: Floats32
    values: Floats32
    survives: Booleans
    summary: dict[str, Any]


@dataclass(frozen=True, eq=False)
class History:
    """For each volume. A row joins those of volumes.tsv and quality.tsv."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    feedback: list[dict[str, float | None]] = field(default_factory=list)
    design_names: list[str] = field(default_factory=list)
    design: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    carpet: Floats = field(default_factory=lambda: np.zeros((0, CARPET_VOXELS)))
    region_means: list[dict[str, Any]] = field(default_factory=list)
    feedback_quality: list[dict[str, Any]] = field(default_factory=list)

    def followed_by(self, later: "History") -> "History":
        widened = np.pad(self.design, ((0, 0), (0, later.design.shape[1] - self.design.shape[1])))
        return History(
            self.rows + later.rows,
            self.feedback + later.feedback,
            later.design_names,
            np.vstack([widened, later.design]),
            np.vstack([self.carpet, later.carpet]),
            self.region_means + later.region_means,
            self.feedback_quality + later.feedback_quality,
        )

    def first(self, n: int) -> "History":
        parts = (self.design[:n], self.carpet[:n], self.region_means[:n], self.feedback_quality[:n])
        return History(self.rows[:n], self.feedback[:n], self.design_names, *parts)


@dataclass(frozen=True, eq=False)
class SessionData:
    """The reply to the `session` request, with what is `drawn` apart.

    `outlines` gives each of the next run's regions, with the name of the run that it lies in.
    """

    facts: dict[str, Any]
    drawn: dict[str, Any]
    outlines: dict[str, tuple[str, Booleans]]

    def run_with(self, run_id: object) -> dict[str, Any] | None:
        """The facts of the session's run with this ID."""
        return next((run for run in self.facts["runs"] if run["id"] == run_id), None)


@dataclass(frozen=True, eq=False)
class RunData:
    """state: "connecting", "waiting", "running", "complete", "interrupted" or "disconnected".

    granted: the wish that the rest fulfils, once it does.
    """

    state: str = "connecting"
    name: str = ""
    description: dict[str, Any] = field(default_factory=dict)
    reference: Floats32 | None = None
    mask: Booleans | None = None
    regions: dict[str, Booleans] = field(default_factory=dict)
    patterns: dict[str, Floats32] = field(default_factory=dict)  # of decoders, by signal
    history: History = field(default_factory=History)
    alarms: list[dict[str, Any]] = field(default_factory=list)
    advice: dict[str, Any] | None = None
    view: MapView | None = None
    underlay: Underlay | None = None
    timecourse: dict[str, Any] | None = None
    traces: dict[str, Floats] = field(default_factory=dict)  # the latest pulse and breathing
    granted: Wish | None = None
    note: str = ""
