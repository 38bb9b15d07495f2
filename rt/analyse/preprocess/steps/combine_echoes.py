"""Estimates motion from one echo, and combines all with weights that follow the head."""

from dataclasses import replace

from rt.analyse.preprocess.frame import Context, Frame
from rt.analyse.preprocess.steps.realign import Realign
from rt.study.config import PreprocessSettings


class RealignAndCombine:
    """As Realign. For a multi-echo volume, `frame.received` is then the combination.

    Motion comes from the earliest echo, which has the most signal and the least activation.
    """

    def __init__(self, context: Context) -> None:
        self._weights, self._combined = context.echoes, context.reference
        references = context.echoes.reference if context.echoes else {1: context.reference}
        self._realigners = {
            k: Realign(replace(context, reference=reference))
            for k, reference in references.items()
            if Realign.is_wanted(context.options)
        }

    @staticmethod
    def is_wanted(options: PreprocessSettings) -> bool:
        return True

    def apply(self, frame: Frame) -> bool:
        earliest = min(frame.echoes or [1])
        frame.received = frame.echoes[earliest] if frame.echoes else frame.received
        if self._realigners and not self._realigners[earliest].apply(frame):
            return False
        if (weights := self._weights) and frame.echoes:
            is_reference = frame.received is weights.reference[earliest]
            frame.received = (
                self._combined if is_reference else weights.combine(frame.echoes, frame.to_received)
            )
        return True
