"""What a feedback signal should not follow: the brain's means, and pulse and breathing."""

import numpy as np

from rt.analyse.anatomy.stage import AnatomyStage
from rt.analyse.physio.stage import PhysioStage
from rt.analyse.preprocess.frame import Frame
from rt.core.arrays import Array, Floats, Floats32

MEANS = ("global", "white", "csf")


class Nuisance:
    """Measures each only if it is asked for. `offsets_s` are a volume's start and its groups'."""

    def __init__(
        self, anatomy: AnatomyStage, physio: PhysioStage, offsets_s: Floats, tr_s: float
    ) -> None:
        self.physio_names = physio.names
        self._anatomy = anatomy
        self._physio = physio
        self._offsets_s = offsets_s
        self._tr_s = tr_s
        self._voxels: dict[str, Array] = {}
        self._firsts: dict[str, float] = {}
        self._percents: dict[str, float] = {}
        self._frame: Frame | None = None
        self._index = 0

    def move_to(self, index: int, frame: Frame) -> None:
        """This is the volume in hand."""
        self._index, self._frame = index, frame
        self._percents.clear()

    def unsmoothed(self) -> tuple[Floats32, float]:
        """Its (analysed voxels,) before smoothing, and the gain that its signals are given."""
        if self._frame is None:
            raise RuntimeError("no volume is in hand")
        return self._frame.unsmoothed, self._frame.gain

    def mean_percent(self, name: str) -> float:
        """One of MEANS, as a change since it was first known. A tissue's is 0 without anatomy."""
        if name not in self._percents:
            self._percents[name] = self._measure(name, self._frame) if self._frame else 0.0
        return self._percents[name]

    def physio(self) -> Floats:
        """As (offset, column) for `physio_names`."""
        return self._physio.regressors(self._index * self._tr_s + self._offsets_s)

    def _measure(self, name: str, frame: Frame) -> float:
        if name == "global":
            mean = frame.global_signal
        elif anatomy := self._anatomy.sound:
            if name not in self._voxels:
                self._voxels[name] = np.flatnonzero(anatomy.pure_tissue(name).ravel(order="F"))
            at = self._voxels[name]
            mean = (
                float(frame.aligned.ravel(order="F")[at].mean(dtype=np.float64)) if len(at) else 0
            )
        else:
            return 0.0
        first = self._firsts.setdefault(name, mean * frame.gain)
        return 100 * (mean * frame.gain / first - 1) if first else 0.0
