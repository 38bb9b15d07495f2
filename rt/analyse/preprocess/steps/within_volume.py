"""Undoes the head's movement between the slices of one volume."""

from rt.analyse.preprocess.frame import Context, Frame
from rt.analyse.preprocess.slice_reslice import SliceReslicer
from rt.study.config import PreprocessSettings


class WithinVolume:
    """Gives the frame a pose for each slice. Without slice times, it does nothing."""

    def __init__(self, context: Context) -> None:
        self._context, self._is_possible = context, context.slice_estimator is not None
        distortion = context.distortion
        self._reslice = SliceReslicer(distortion.reference if distortion else context.reference)

    @staticmethod
    def is_wanted(options: PreprocessSettings) -> bool:
        return options.within_volume

    def apply(self, frame: Frame) -> bool:
        if self._is_possible and (motion := self._context.slice_motion(frame)):
            frame.move_slices(motion, self._reslice)
        return True
