"""What the pipeline says about one volume."""

from dataclasses import dataclass, field
from typing import Literal

from rt.core.alarm import Alarm
from rt.core.arrays import Floats, Floats32
from rt.core.geometry import MOTION_COLUMNS, Pose
from rt.core.observation import Observation
from rt.core.physio import Samples
from rt.core.voxels import VoxelOrder

Status = Literal["ok", "discarded", "censored", "missing"]
Row = dict[str, int | float | str | None]
Values = dict[str, float | None]
VOLUME_COLUMNS = (
    "index",
    "status",
    *MOTION_COLUMNS,
    "framewise_displacement",
    "dvars",
    "global_signal",
    "latency_ms",
)
QUALITY_COLUMNS = (
    "index",
    "fd_filtered",
    "displacement",
    "dvars_percent",
    "tsnr",
    "snr",
    "ghost_percent",
    "spike_ratio",
    "task_motion_r",
    "usable",
    "usable_minutes",
    "minutes_needed",
    "problems",
    "within_volume",
    "heart_rate",
    "breathing_rate",
    "excursion",
)
TRIAL_COLUMNS = ("trial", "onset", "trial_type", "index")
CARPET_VOXELS = 160
_OF_A_SIGNAL = ("sd", "score", "cnr", "uncleaned")


def feedback_quality_columns(signal: str) -> list[str]:
    """A signal's columns of feedback_quality.tsv."""
    return [f"{signal}_{measure}" for measure in _OF_A_SIGNAL]


@dataclass(frozen=True, eq=False)
class Trial:
    """Trials are numbered from 0 as they begin. This one's `values` were sent at volume `index`.

    sd: by signal, the uncertainty of its value. features: by signal, what each decoder was given.
    """

    number: int
    onset_s: float
    condition: str
    index: int
    values: Values = field(default_factory=dict)
    features: dict[str, Floats32] = field(default_factory=dict, repr=False)
    sd: Values = field(default_factory=dict)

    @property
    def facts(self) -> Row:
        """Its row of trials.tsv, without the values."""
        facts = (self.number, self.onset_s, self.condition, self.index)
        return dict(zip(TRIAL_COLUMNS, facts, strict=True))


@dataclass(frozen=True, eq=False)
class Result:
    """Measures are None where they do not apply, as for a discarded or missing volume.

    design: the volume's design row, sampled at its start; NaN for what could not be measured.
    feedback: by name, as sent. `measured` is the participant's own, which differs under sham.
    sd: by signal, the uncertainty of the participant's own value, in its unit.
    feedback_quality: the volume's row of feedback_quality.tsv, without its index.
    condition: the one going on as the volume ends; None between events.
    quality: the volume's row of quality.tsv.
    slice_poses: (slice, 6), with preprocess.within_volume.
    physio: the samples of pulse and breathing that came with this volume.
    trials: those whose values left with this volume.
    features: by signal, what each decoder of volumes was given.
    region_means: of the regions of the connectivity matrix.
    combined: the (x, y, slice) combination of a multi-echo volume, before realignment.
    t2_star_ms: of the analysed voxels, if a feedback signal is of T2*.
    revised: if this volume has changed where the run starts, its reference or its TR: a new result
        for every earlier index, with its feedback as it was sent.
    """

    index: int
    status: Status
    pose: Pose | None = None
    framewise_displacement: float | None = None
    dvars: float | None = None
    global_signal: float | None = None
    design: dict[str, float] = field(default_factory=dict)
    feedback: Values = field(default_factory=dict)
    measured: Values = field(default_factory=dict, repr=False)
    condition: str | None = None
    quality: Row = field(default_factory=dict)
    carpet: Floats32 | None = field(default=None, repr=False)
    observation: Observation | None = field(default=None, repr=False)
    alarms: tuple[Alarm, ...] = ()
    masked: tuple[VoxelOrder, Floats32] | None = field(default=None, repr=False)
    revised: tuple["Result", ...] = field(default=(), repr=False)
    slice_poses: Floats | None = field(default=None, repr=False)
    physio: Samples = field(default_factory=dict, repr=False)
    trials: tuple[Trial, ...] = field(default=(), repr=False)
    features: dict[str, Floats32] = field(default_factory=dict, repr=False)
    region_means: Values = field(default_factory=dict, repr=False)
    combined: Floats32 | None = field(default=None, repr=False)
    sd: Values = field(default_factory=dict)
    feedback_quality: Values = field(default_factory=dict, repr=False)
    t2_star_ms: Floats32 | None = field(default=None, repr=False)

    @property
    def preprocessed(self) -> Floats32 | None:
        """The (x, y, slice) volume as it entered the model, zero off the mask."""
        return self.masked[0].scatter(self.masked[1]) if self.masked else None

    def having(self, **changes: object) -> "Result":
        """As `dataclasses.replace`, which is too slow for the ten times that a volume needs it."""
        changed = object.__new__(Result)
        vars(changed).update(vars(self), **changes)
        return changed

    def row(self, latency_ms: float | None = None) -> Row:
        """The volume's row of volumes.tsv."""
        motion = self.pose.parameters.tolist() if self.pose else [None] * 6
        measures = (self.framewise_displacement, self.dvars, self.global_signal, latency_ms)
        return dict(zip(VOLUME_COLUMNS, (self.index, self.status, *motion, *measures), strict=True))
