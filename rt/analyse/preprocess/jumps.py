"""Leaves out the volumes that a jump of the head has damaged beyond correction.

A volume must both come with a large movement and fit the reference worse than its sound
forerunners did. So a still head loses no volume, and nor does a jump that was corrected.
"""

from rt.analyse.preprocess.frame import Context, Frame
from rt.analyse.preprocess.slice_motion import STILL_SPREAD_MM, SliceMotion, UsualLevel
from rt.core.alarm import AlarmLog

_SPIN_HISTORY_S = 2.0  # tissue that was excited out of turn shows it for about this long
_FD_PER_MM = 2.0  # as a sum over six parameters, it is about twice the distance moved
_STILL_MM, _MOST_CENSORED_AT_REST = 1.0, 5


class JumpCensor:
    """Judges volumes during and just after a movement of over `limit_mm`; none if that is 0."""

    def __init__(self, context: Context, limit_mm: float, tr_s: float, alarms: AlarmLog) -> None:
        self._context, self._limit_mm, self._alarms = context, limit_mm, alarms
        self._n_settling = max(round(_SPIN_HISTORY_S / tr_s), 1)
        self._misfit, self._dvars = UsualLevel(excess_percent=5.0), UsualLevel(excess_percent=3.0)
        self._settled_from = 0
        self._last_censored = -2
        self._n_censored_at_rest = 0

    def is_sound(self, index: int, frame: Frame, moved_mm: float, dvars: float) -> bool:
        """Whether the volume may be used. `moved_mm` is its framewise displacement.

        It is asked ahead of the feedback, so the slices are looked at only on a sign of movement.
        """
        if not self._limit_mm or frame.to_received is None:
            return True
        dvars_percent = 100 * dvars / (abs(frame.global_signal) or 1.0)
        motion = self._damaging_motion(index, frame, moved_mm, dvars_percent)
        is_at_rest = motion is not None and moved_mm < _STILL_MM
        self._n_censored_at_rest = (self._n_censored_at_rest + 1) * is_at_rest
        if self._n_censored_at_rest > _MOST_CENSORED_AT_REST:
            self._give_up(index)
        elif motion:
            self._tell(index, motion, moved_mm)
            self._last_censored = index
            return False
        if not self.explains_change(index):
            self._dvars.add(dvars_percent)
        return True

    def review(self, index: int, frame: Frame) -> None:
        """Once the volume's messages have left, learn from it what later ones should be like."""
        if self._limit_mm and (motion := self._context.slice_motion(frame)):
            if motion.excursion_mm > self._limit_mm:
                self.expect_spin_history(index)
            if index != self._last_censored:
                self._misfit.add(self._misfit_percent(motion))

    def expect_spin_history(self, index: int) -> None:
        """Judge the next volumes too, since the head has jumped in this one, or may have."""
        self._settled_from = index + 1 + self._n_settling

    def explains_change(self, index: int) -> bool:
        """Whether this volume or the last was left out, so that their difference is no news."""
        return index - self._last_censored <= 1

    def _damaging_motion(
        self, index: int, frame: Frame, moved_mm: float, dvars_percent: float
    ) -> SliceMotion | None:
        is_exposed = index < self._settled_from or moved_mm > _FD_PER_MM * self._limit_mm
        is_torn = frame.found_slices is not None and frame.found_slices.spread_mm > STILL_SPREAD_MM
        is_suspect = is_exposed or is_torn or self._dvars.is_exceeded_by(dvars_percent)
        motion = self._context.slice_motion(frame) if is_suspect else None
        if motion is None or not (is_exposed or motion.excursion_mm > self._limit_mm):
            return None
        return motion if self._misfit.is_exceeded_by(self._misfit_percent(motion)) else None

    def _give_up(self, index: int) -> None:
        """The same tear in volume after volume is no jump, and must not cost the whole run."""
        self._misfit.forget()
        self._n_censored_at_rest = 0
        message = (
            f"The slices go on fitting the reference badly though the head now lies still, so from "
            f"volume {index} they are used as they are. The reference may hold a movement, or the "
            "head may have left the slices. Start the run again if you can."
        )
        self._alarms.once("reference_misfits", message, "error")

    def _misfit_percent(self, motion: SliceMotion) -> float:
        return motion.misfit_percent(is_corrected=self._context.options.within_volume)

    def _tell(self, index: int, motion: SliceMotion, moved_mm: float) -> None:
        differs = f"a slice still differs from the reference by {self._misfit_percent(motion):.0f}%"
        has_jumped = motion.excursion_mm > self._limit_mm
        if self.explains_change(index) and not has_jumped:
            message = f"Volume {index} is left out too: {differs}."
            self._alarms.add("censored", message, "info")
            return
        cause = "the head has just jumped"
        if has_jumped or index >= self._settled_from:
            cause = f"the head jumped {motion.excursion_mm if has_jumped else moved_mm:.1f} mm"
        message = f"Volume {index} is left out, and gives no feedback: {cause}, and {differs}."
        self._alarms.add("jump_censored", f"{message} Ask the participant to lie still.")
