"""The preprocessing of one run: an ordered list of steps."""

from rt.analyse.preprocess.echoes import Images
from rt.analyse.preprocess.frame import Context, Frame, Step
from rt.analyse.preprocess.steps import (
    combine_echoes,
    extract,
    fit_t2_star,
    scale,
    smooth,
    undistort,
    within_volume,
)
from rt.core.arrays import Floats32

STEPS: list[type[Step]] = [
    combine_echoes.RealignAndCombine,
    within_volume.WithinVolume,
    undistort.Undistort,
    fit_t2_star.FitT2Star,
    extract.Extract,
    smooth.Smooth,
    scale.ScaleGlobal,
]


class Preprocessor:
    """Takes each volume through the steps that the settings ask for."""

    def __init__(self, context: Context) -> None:
        self._steps = [step(context) for step in STEPS if step.is_wanted(context.options)]

    def process(self, voxels: Floats32, echoes: Images | None = None) -> Frame | None:
        """Preprocess an (x, y, slice) volume. Returns None if a step finds it unusable."""
        frame = Frame(voxels, echoes)
        return frame if all(step.apply(frame) for step in self._steps) else None
