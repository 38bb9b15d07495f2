"""Every quality measure of one run, and the alarms that they raise."""

import numpy as np

from rt.analyse.feedback.schedule import Schedule
from rt.analyse.preprocess.frame import Context, Frame
from rt.analyse.quality.background import Background
from rt.analyse.quality.breathing import FilteredDisplacement
from rt.analyse.quality.spikes import BrainSlices, SliceSpikes
from rt.analyse.quality.stability import SteadyState, TemporalSnr
from rt.analyse.quality.task_motion import TaskMotion
from rt.analyse.quality.usable import UsableTime
from rt.core.alarm import AlarmLog
from rt.core.arrays import Floats32
from rt.core.geometry import Pose
from rt.core.result import CARPET_VOXELS, Result, Row
from rt.study.config import QualitySettings, Settings

_VOLUMES_FOR_TSNR = 20
# These come and go with the noise, so each is raised again only after a minute without it.
_LASTING = {"head_displaced", "ghost", "low_tsnr", "low_snr", "task_motion"}
_QUIET_S = 60.0
_MOVEMENTS = {"motion_jump", "moved_within"}
_MOVES = {
    "trans_x": "shifts sideways",
    "trans_y": "shifts back and forth",
    "trans_z": "shifts along the bore",
    "rot_x": "nods",
    "rot_y": "tilts sideways",
    "rot_z": "turns",
}


class QualityMonitor:
    def __init__(
        self,
        study: Settings,
        context: Context,
        schedule: Schedule,
        alarms: AlarmLog,
        tsnr: TemporalSnr,
    ) -> None:
        reference, grid, order = context.reference, context.grid, context.order
        self._context = context
        self.tsnr = tsnr
        self._finds_start = study.input.find_start
        self._limits = settings = study.quality
        self._is_first_edition = study.rules.is_first
        self._brain = BrainSlices(order.mask)
        self._worst_step_mm = 0.0  # that has been told of, in the burst that is going on
        self._schedule = schedule
        self._alarms = alarms
        self._filtered = FilteredDisplacement(settings.breathing_per_minute, schedule.tr_s)
        self._steady = SteadyState(settings.steady_percent)
        self._background = Background(reference, grid)
        self._spikes = SliceSpikes(grid.shape, settings.spike_ratio)
        self._task = TaskMotion(schedule.tr_s, settings.task_motion_r, settings.task_motion_mm)
        self._last_mean = 0.0
        self._last_seen: dict[str, int] = {}
        self._problems: dict[str, str] = {}
        # From dark to bright, which in an EPI is roughly white matter, grey matter and fluid.
        spread = np.linspace(0, order.size - 1, CARPET_VOXELS).astype(int)
        self._carpet_at = spread[np.argsort(order.gather(reference)[spread], kind="stable")]

    def update(self, result: Result, raw: Floats32, volume: Frame, is_shaken: bool = False) -> Row:
        """The volume's measures. If it `is_shaken`, a jump has already explained its changes."""
        self._problems = {}
        row = self._of_motion(result, volume.pose) if volume.pose else {}
        row |= self._of_slices(result.index, volume)
        row |= self._of_image(result, raw, is_shaken)
        row |= self._of_signal(result, volume, is_shaken)
        for code, message in self._problems.items():
            quiet = _QUIET_S / self._schedule.tr_s if code in _LASTING else 1
            is_new = result.index - self._last_seen.get(code, -np.inf) > quiet
            if code == "motion_jump":
                is_new |= self._is_worst_step(result.framewise_displacement or 0.0, is_new)
            if is_new:
                self._alarms.add(code, message)
            self._last_seen[code] = result.index
        return row | {"problems": ",".join(self._problems) or None}

    def carpet(self, volume: Frame) -> Floats32:
        return volume.values[self._carpet_at]

    def _is_worst_step(self, moved_mm: float, begins_burst: bool) -> bool:
        """The first step of a burst is told at once, and is often its smallest."""
        is_worst = begins_burst or round(moved_mm, 1) > self._worst_step_mm
        self._worst_step_mm = round(moved_mm, 1) if is_worst else self._worst_step_mm
        return is_worst and not self._is_first_edition

    def _of_motion(self, result: Result, pose: Pose) -> Row:
        limits, index = self._limits, result.index
        if (moved_mm := result.framewise_displacement or 0.0) > limits.fd_mm:
            self._problems["motion_jump"] = (
                f"The head moved {moved_mm:.1f} mm at volume {index} (limit {limits.fd_mm:g})."
            )
        away_mm = float(
            np.linalg.norm(pose.translation_mm) + 50 * np.linalg.norm(pose.rotation_rad)
        )
        if away_mm > limits.displacement_mm:
            self._problems["head_displaced"] = (
                f"At volume {index} the head is {away_mm:.1f} mm from where it began "
                f"(limit {limits.displacement_mm:g})."
            )
        schedule = self._schedule
        r, locking = self._task.update(
            index, pose, schedule.blocks(index), schedule.responses(index)
        )
        if locking:
            number = locking.condition
            task = "the task" if number is None else f'"{schedule.conditions[number]}"'
            self._problems["task_motion"] = (
                f"The head {_MOVES[locking.parameter]} by {locking.size_mm:.1f} mm in time with "
                f"{task} (r = {locking.r:.2f}), which can pass for activation."
            )
        filtered_mm = self._filtered.update(pose)
        return {"fd_filtered": filtered_mm, "displacement": away_mm, "task_motion_r": r}

    def _of_slices(self, index: int, volume: Frame) -> Row:
        context, limit_mm = self._context, self._limits.within_mm
        motion = context.slice_motion(volume)
        if motion is None:
            of_the_reference = 0.0 if volume.pose and context.slice_estimator else None
            return self._slice_row(of_the_reference, of_the_reference)
        if 0 < limit_mm < motion.spread_mm and "motion_jump" not in self._problems:
            self._problems["moved_within"] = (
                f"The head moved within volume {index}: its slices are {motion.spread_mm:.1f} mm "
                f"out of line (limit "
                f"{limit_mm:g}). Displacement between volumes does not show that."
            )
        return self._slice_row(motion.spread_mm, motion.excursion_mm)

    def _slice_row(self, spread_mm: float | None, excursion_mm: float | None) -> Row:
        is_known = self._context.follows_jumps
        return {"within_volume": spread_mm, "excursion": excursion_mm if is_known else None}

    def _of_image(self, result: Result, raw: Floats32, is_shaken: bool) -> Row:
        limits, index = self._limits, result.index
        snr, ghost = self._background.measure(raw)
        ratios = self._spikes.update(raw)
        spiked = [] if ratios is None else np.flatnonzero(ratios > limits.spike_ratio).tolist()
        in_brain = self._brain.update(raw, spiked)
        is_explained = is_shaken or bool(self._problems.keys() & _MOVEMENTS)
        if spiked and not (in_brain or is_explained or self._is_first_edition):
            message = f"Slice {spiked[0]} of volume {index} changed abruptly, but not in the brain."
            self._alarms.once("spike_outside", f"{message} Eyes and swallowing do that.", "info")
            spiked = []
        if spiked and ratios is not None and not is_explained:
            which = f"Slice{'s' * (len(spiked) > 1)} {', '.join(map(str, spiked[:6]))}"
            self._problems["spike"] = (
                f"{which} of volume {index} changed {ratios.max():.0f} times as much as expected: "
                "a spike. If it recurs, look for loose metal or a faulty coil."
            )
        elif snr is not None and snr < limits.least_snr:
            self._problems["low_snr"] = (
                f"SNR is {snr:.0f} at volume {index} (limit {limits.least_snr:g}). Check the coil."
            )
        if ghost is not None and ghost > limits.ghost_percent:
            self._problems["ghost"] = (
                f"Volume {index} has a ghost of {ghost:.0f}% of the signal "
                f"(limit {limits.ghost_percent:g}). Check the shim."
            )
        worst = None if ratios is None else float(ratios.max())
        return {"snr": snr, "ghost_percent": ghost, "spike_ratio": worst}

    def _of_signal(self, result: Result, volume: Frame, is_shaken: bool) -> Row:
        limits, index, mean = self._limits, result.index, volume.global_signal
        was_settled, last_mean, self._last_mean = self._steady.is_settled, self._last_mean, mean
        if (bright := self._steady.update(index, mean)) and not self._finds_start:
            self._problems["not_steady"] = (
                f"The signal began {bright[0][1]:.0f}% too bright, and was not at steady state "
                f"through volume {bright[-1][0]}. Set input.discard = {bright[-1][0] + 1}."
            )
            self.tsnr.start_again()
        dvars = 100 * (result.dvars or 0.0) / mean if mean > 0 else None
        step = 100 * (mean / last_mean - 1) if last_mean > 0 else 0.0
        # Movement, spikes and ghosts change the signal too, and have named the cause already.
        is_explained = is_shaken or self._problems.keys() & {*_MOVEMENTS, "spike", "ghost"}
        if was_settled and not is_explained:
            if abs(step) > limits.global_percent:
                self._problems["signal_jump"] = (
                    f"The whole brain's signal changed by {step:+.1f}% at volume {index} "
                    f"(limit {limits.global_percent:g})."
                )
            elif dvars is not None and dvars > limits.dvars_percent:
                self._problems["high_dvars"] = (
                    f"DVARS is {dvars:.1f}% at volume {index} (limit {limits.dvars_percent:g}): "
                    "the image changed more than the head's position explains."
                )
        if result.status == "ok":
            self.tsnr.update(index, volume.unsmoothed)
        tsnr = self.tsnr.median()
        if tsnr and self.tsnr.n_volumes >= _VOLUMES_FOR_TSNR and tsnr < limits.least_tsnr:
            self._problems["low_tsnr"] = (
                f"Median tSNR is {tsnr:.0f} (limit {limits.least_tsnr:g}): activation will be hard "
                "to find."
            )
        return {"dvars_percent": dvars, "tsnr": tsnr}


def usable_row(usable: UsableTime, result: Result, limits: QualitySettings) -> Row:
    """Counts the volume, whether or not it could be measured."""
    moved_mm, problems = result.quality.get("fd_filtered"), str(result.quality.get("problems"))
    is_still = not isinstance(moved_mm, float) or moved_mm <= limits.usable_fd_mm
    is_sound = not any(code in problems for code in ("spike", *_MOVEMENTS))
    is_usable = result.status == "ok" and is_still and is_sound
    if result.status != "discarded":
        usable.add(is_usable)
    return {
        "usable": int(is_usable),
        "usable_minutes": usable.minutes,
        "minutes_needed": usable.minutes_needed,
    }
