"""Every feedback signal of one run."""

from collections.abc import Callable, Sequence

import numpy as np

from rt.analyse.anatomy.placement import NotAligned, NotYet
from rt.analyse.feedback.channel import AGAIN_S, Channel
from rt.analyse.feedback.nuisance import MEANS, Nuisance
from rt.analyse.feedback.schedule import Schedule
from rt.analyse.feedback.siting import OutOfView, SelfCancelling, Site
from rt.analyse.feedback.trials.clock import TrialClock
from rt.analyse.feedback.watch import OF_THE_BODY
from rt.core.alarm import AlarmLog
from rt.core.arrays import Booleans, Floats, Floats32
from rt.core.geometry import MM_PER_UNIT, Grid, Pose
from rt.core.result import Result, Values
from rt.study.config.kinds import KINDS
from rt.study.feedback.plan import Plan
from rt.study.regions import Awaited, Standard, looks_like_an_atlas
from rt.study.study import Study

_HARMLESS_SHARE = 1e-3  # of a region, which as zeros lowers its mean by 0.1%
_REFUSALS = {
    OutOfView: "region_out_of_view",
    NotAligned: "not_aligned",
    SelfCancelling: "regions_overlap",
}


class FeedbackStage:
    """Measures, shapes and, in a sham arm, replaces each signal."""

    def __init__(
        self, study: Study, grid: Grid, tr_s: float, n_volumes: int | None, alarms: AlarmLog
    ) -> None:
        self.schedule = Schedule(study.events, tr_s, study.settings.model.rest)
        self.trials = TrialClock(study.settings.trials, self.schedule, n_volumes)
        self.region_weights: dict[str, list[Floats]] = {}
        self.supports: dict[str, Floats] = {}
        self.patterns: dict[str, Callable[[], Floats]] = {}
        self.refusals: dict[str, str] = {}  # why a signal could not be placed in this run
        self._features: dict[str, Floats32] = {}
        self._has_trials = bool(study.settings.trial_columns)
        self._alarms = alarms
        self._channels = [Channel(plan, study, self.schedule, alarms) for plan in study.feedback]
        for plan in study.feedback:
            self._check_early(plan, grid, will_move=study.reference is not None)
        if study.sham:
            study.sham.announce(tr_s, alarms)

    def set_up(self, site: Site) -> None:
        """Start every signal afresh, once the reference volume has come."""
        self.region_weights, self.supports = site.weights, site.supports
        self.patterns, self._features = site.patterns, site.features
        for channel in self._channels:
            channel.reset()
        self.start_waiting(site)

    def inherit(self, earlier: "FeedbackStage") -> None:
        """Go on from what the stage that this one replaces has really sent."""
        self.trials.inherit(earlier.trials)
        for channel, before in zip(self._channels, earlier._channels, strict=True):
            channel.yoke, channel.shaper.trigger = before.yoke, before.shaper.trigger
            channel.noise_as_sent = before.noise_as_sent

    def start_waiting(self, site: Site) -> None:
        """Signals in MNI space or a tissue start once the anatomy is known."""
        for channel in (each for each in self._channels if each.is_waiting):
            name, channel.is_waiting = channel.plan.settings.name, False
            try:
                channel.start(site)
            except (OutOfView, NotAligned, SelfCancelling) as problem:
                self._refuse(channel.plan, problem)
            except NotYet:
                channel.is_waiting = True
                message = f'"{name}" has no value until the anatomy is fitted.'
                self._alarms.once("awaiting_anatomy", message, about=name)

    def update(self, result: Result, unsound: Booleans | None = None) -> Result:
        """Fill in the feedback. A signal has none if it rests on `unsound` (analysed voxels,)."""
        measured: Values = {}
        sent: Values = {}
        sd: Values = {}
        quality: Values = {}
        index, moved_mm = result.index, result.framewise_displacement or 0.0
        due = self.trials.due(index) if self._has_trials else []
        for channel in self._channels:
            settings = channel.plan.settings
            is_held = moved_mm > (settings.hold_fd_mm or np.inf)
            phase = self.schedule.phase(index, settings.delay_s, settings.baseline)
            is_usable = result.status == "ok" and not is_held
            channel.measure(result, phase, is_usable and self._is_sound(settings.name, unsound))
            if channel.is_by_trial:
                own, values = channel.by_trial(index, phase, due, self.trials.first_needed(index))
            else:
                own, values = channel.shaped(index, phase, channel.latest, is_held)
            measured, sent = measured | own, sent | values
            sd[settings.name] = channel.sd
            quality |= channel.quality(phase, values[settings.name])
        features, trials = self._features.copy(), tuple(each.trial for each in due)
        self._features.clear()
        # By the time that the feedback is seen, the volume is over.
        condition = self.schedule.condition_at((index + 1.01) * self.schedule.tr_s)
        return result.having(
            feedback=sent,
            measured=measured,
            sd=sd,
            feedback_quality=quality,
            condition=condition,
            trials=trials,
            features=features,
        )

    def review(self, result: Result, images: Sequence[Floats32], site: Site) -> None:
        """Once the volume's messages have left, learn from it and say what is wrong with a signal.

        `images` are its (x, y, slice) echoes as they came.
        """
        site.learn()
        time_s = result.index * self.schedule.tr_s
        for channel in self._channels:
            if channel.health:
                channel.health.check_images(time_s, images)
                if not (channel.plan.plugin or channel.is_by_trial):
                    channel.health.check_value(
                        time_s, channel.latest.value if channel.latest else None
                    )
        self._watch(result, site.nuisance)

    def _watch(self, result: Result, nuisance: Nuisance) -> None:
        """Say if a signal follows what it should not."""
        watched = [(c.plan.settings, c.watch, c.latest) for c in self._channels if c.latest]
        if not (result.masked and any(watch for _, watch, _ in watched)):
            return
        others = [nuisance.mean_percent(name) for name in MEANS]
        if nuisance.physio_names:
            is_watched = np.isin(nuisance.physio_names, OF_THE_BODY)
            others += nuisance.physio().mean(axis=0)[is_watched].tolist()
        measures = np.append(others, (result.pose or Pose()).parameters * MM_PER_UNIT)
        time_s = result.index * self.schedule.tr_s
        for settings, watch, latest in watched:
            region = None
            if settings.roi and "minus" in KINDS[settings.kind].keys and not settings.minus:
                region = float(self.region_weights[settings.name][0] @ result.masked[1])
            task = self.schedule.responses(result.index, settings.baseline)
            if watch and (found := watch.update(time_s, latest.value, region, measures, task)):
                message = f'"{settings.name}" follows {found[0]} (r = {found[1]:.2f})'
                advice = "Ask the participant to breathe evenly and lie still."
                self._alarms.once(
                    "feedback_follows",
                    f"{message} more than its own response. {advice}",
                    about=f"{settings.name} {found[0]} {time_s // AGAIN_S}",
                )

    def _is_sound(self, name: str, unsound: Booleans | None) -> bool:
        if unsound is None:
            return True
        regions = self.region_weights.get(name) or [np.full(len(unsound), 1 / len(unsound))]
        return all(weights[unsound].sum() <= _HARMLESS_SHARE for weights in regions)

    def _check_early(self, plan: Plan, grid: Grid, will_move: bool) -> None:
        """What can be told before the reference volume, which may be some way into the run."""
        for region in plan.regions:
            if (
                not (isinstance(region, Standard | Awaited) or will_move or region.reference)
                and not region.weights_on(grid).any()
            ):
                self._refuse(plan, OutOfView(f"{region.name} lies outside the field of view"))
            if looks_like_an_atlas(region):
                message = f"{region.name} holds several whole numbers, which are used as weights."
                self._alarms.once(
                    "region_weighted", f"{message} For an atlas, set labels.", about=region.name
                )

    def _refuse(self, plan: Plan, problem: Exception) -> None:
        name = plan.settings.name
        self.refusals[name] = str(problem)
        code = next(code for kind, code in _REFUSALS.items() if isinstance(problem, kind))
        self._alarms.once(code, f'There will be no "{name}" feedback: {problem}.', "error", name)
