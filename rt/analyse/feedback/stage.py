"""Every feedback signal of one run."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rt.analyse.anatomy.placement import NotAligned, NotYet
from rt.analyse.feedback.guard import Guard
from rt.analyse.feedback.nuisance import MEANS, Nuisance
from rt.analyse.feedback.schedule import Phase, Schedule
from rt.analyse.feedback.shaping import Shaper
from rt.analyse.feedback.signals import Sample, Signal
from rt.analyse.feedback.siting import OutOfView, Site
from rt.analyse.feedback.trials.clock import Due, TrialClock
from rt.analyse.feedback.trials.fit import TrialSignal
from rt.analyse.feedback.watch import Watch
from rt.analyse.feedback.yoking import Yoke
from rt.core.alarm import AlarmLog
from rt.core.arrays import Booleans, Floats, Floats32
from rt.core.geometry import MM_PER_UNIT, Grid, Pose
from rt.core.result import Result, Values
from rt.study.config.kinds import KINDS, RECORDED
from rt.study.feedback.plan import Plan
from rt.study.feedback.plugin import PluginError
from rt.study.regions import Awaited, Standard, looks_like_an_atlas
from rt.study.study import Study

_SAME_ALARM_S, _AGAIN_S = 30.0, 300.0
_WATCHED = ("respiratory_belt", "heart_rate", "breathing_volume")
_LARGE_SHARE = 0.2  # of the brain
_HARMLESS_SHARE = 1e-3  # of a region, which as zeros lowers its mean by 0.1%
_KINDS = {
    name: importlib.import_module(f"rt.analyse.feedback.kinds.{name}")
    for name in KINDS
    if name != RECORDED
}


@dataclass
class _Channel:
    plan: Plan
    shaper: Shaper
    yoke: Yoke | None
    signal: Signal | TrialSignal | None = None
    is_waiting: bool = False
    quiet_until_s: float = 0.0
    guard: Guard | None = None
    watch: Watch | None = None
    latest: float | None = None  # its own value for the volume in hand, before shaping

    @property
    def is_by_trial(self) -> bool:
        return self.plan.settings.delivery == "trial"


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
        self._channels: list[_Channel] = []
        self._follows_r = study.settings.quality.feedback_follows_r
        sham, fires_anew = study.sham, study.settings.sham.triggers == "sent"
        for plan in study.feedback:
            yoke = Yoke(sham, plan.settings, tr_s, fires_anew) if sham else None
            self._channels.append(_Channel(plan, Shaper(plan.settings, tr_s), yoke))
            self._check_early(plan, grid, will_move=study.reference is not None)
        if sham:
            sham.announce(tr_s, alarms)

    def set_up(self, site: Site) -> None:
        """Start every signal afresh, once the reference volume has come."""
        self.region_weights, self.supports = site.weights, site.supports
        self.patterns, self._features = site.patterns, site.features
        for channel in self._channels:
            channel.signal, channel.is_waiting = None, not channel.plan.logged
        self.start_waiting(site)

    def inherit(self, earlier: "FeedbackStage") -> None:
        """Go on from what the stage that this one replaces has really sent."""
        self.trials.inherit(earlier.trials)
        for channel, before in zip(self._channels, earlier._channels, strict=True):
            channel.yoke, channel.shaper.trigger = before.yoke, before.shaper.trigger

    def start_waiting(self, site: Site) -> None:
        """Signals in MNI space or a tissue start once the anatomy is known."""
        for channel in (each for each in self._channels if each.is_waiting):
            name, channel.is_waiting = channel.plan.settings.name, False
            try:
                kind, is_by_trial = _KINDS[channel.plan.settings.kind], channel.is_by_trial
                channel.signal = (kind.by_trial if is_by_trial else kind.Signal)(channel.plan, site)
                self._protect(channel, site)
            except (OutOfView, NotAligned) as problem:
                self._refuse(channel.plan, problem)
            except NotYet:
                channel.is_waiting = True
                message = f'"{name}" has no value until the anatomy is fitted.'
                self._alarms.once("awaiting_anatomy", message, about=name)

    def update(self, result: Result, unsound: Booleans | None = None) -> Result:
        """Fill in the feedback. A signal has none if it rests on `unsound` (analysed voxels,)."""
        measured: Values = {}
        sent: Values = {}
        moved_mm = result.framewise_displacement or 0.0
        due = self.trials.due(result.index) if self._has_trials else []
        for channel in self._channels:
            settings = channel.plan.settings
            is_held = moved_mm > (settings.hold_fd_mm or np.inf)
            phase = self.schedule.phase(result.index, settings.delay_s, settings.baseline)
            channel.latest = self._measure(channel, result, phase, is_held, unsound)
            if channel.is_by_trial:
                own, values = self._by_trial(channel, result.index, phase, due)
            else:
                own, values = self._shaped(channel, result.index, phase, channel.latest, is_held)
            measured, sent = measured | own, sent | values
        features, trials = self._features.copy(), tuple(each.trial for each in due)
        self._features.clear()
        # By the time that the feedback is seen, the volume is over.
        condition = self.schedule.condition_at((result.index + 1.01) * self.schedule.tr_s)
        return result.having(
            feedback=sent,
            measured=measured,
            condition=condition,
            trials=trials,
            features=features,
        )

    def review(self, result: Result, nuisance: Nuisance) -> None:
        """Once the volume's messages have left, say if a signal follows what it should not."""
        watched = [each for each in self._channels if each.watch and each.latest is not None]
        if not (watched and result.masked):
            return
        others = [nuisance.mean_percent(name) for name in MEANS]
        if nuisance.physio_names:
            others += (
                nuisance.physio().mean(axis=0)[np.isin(nuisance.physio_names, _WATCHED)].tolist()
            )
        measures = np.append(others, (result.pose or Pose()).parameters * MM_PER_UNIT)
        for channel in watched:
            settings, time_s = channel.plan.settings, result.index * self.schedule.tr_s
            region = None
            if settings.roi and "minus" in KINDS[settings.kind].keys and not settings.minus:
                region = float(self.region_weights[settings.name][0] @ result.masked[1])
            task = self.schedule.responses(result.index, settings.baseline)
            if channel.watch and (
                found := channel.watch.update(time_s, channel.latest or 0.0, region, measures, task)
            ):
                message = f'"{settings.name}" follows {found[0]} (r = {found[1]:.2f})'
                advice = "Ask the participant to breathe evenly and lie still."
                self._alarms.once(
                    "feedback_follows",
                    f"{message} more than its own response. {advice}",
                    about=f"{settings.name} {found[0]} {time_s // _AGAIN_S}",
                )

    def _protect(self, channel: _Channel, site: Site) -> None:
        settings, nuisance = channel.plan.settings, site.nuisance
        weights = list(site.weights.get(settings.name, ()))
        if settings.name in site.supports:
            weights.append(site.supports[settings.name])
        at = np.flatnonzero(np.any(weights, axis=0)) if weights else np.arange(site.order.size)
        channel.guard = (
            Guard(at, site.order, settings.regress, nuisance) if settings.regress else None
        )
        names = [*MEANS, *(name for name in nuisance.physio_names if name in _WATCHED)]
        if len(at) / site.order.size > _LARGE_SHARE and weights:
            names[0] = ""  # the brain's mean is largely this signal's own
        channel.watch = Watch(names, self._follows_r) if self._follows_r < 1 else None

    def _shaped(
        self, channel: _Channel, index: int, phase: Phase, value: float | None, is_held: bool
    ) -> tuple[Values, Values]:
        """The participant's own values, and those to send."""
        if logged := channel.plan.logged:
            own = {name: logged.at(index, name) for name in channel.plan.settings.columns}
        else:
            own = channel.shaper.update(index, phase, value, is_held)
        return own, channel.yoke.update(index, own, is_held, self._alarms) if channel.yoke else own

    def _by_trial(
        self, channel: _Channel, index: int, phase: Phase, due: list[Due]
    ) -> tuple[Values, Values]:
        """Fill in each trial that is due. The volume has the last one's value, until the next."""
        settings, outcomes = channel.plan.settings, []
        signal = channel.signal if isinstance(channel.signal, TrialSignal) else None
        for each in due:
            if (value := signal.value(each) if signal else None) is None and signal:
                message = f'Trial {each.trial.number} has no "{settings.name}" value: too little of'
                cause = "its response was scanned, or it cannot be told from other events."
                self._alarms.add("trial_unknown", f"{message} {cause}")
            outcomes.append(self._shaped(channel, index, phase, value, is_held=False))
            each.trial.values.update(outcomes[-1][1])
            if settings.name in self._features:
                each.trial.features[settings.name] = self._features.pop(settings.name)
        if signal:
            signal.forget_before(self.trials.first_needed(index))
        last = outcomes[-1] if due else self._shaped(channel, index, phase, None, is_held=True)
        if name := settings.trigger_name:  # an earlier trial of this volume may have fired
            for values, *earlier in zip(last, *outcomes, strict=True):
                values[name] = 1.0 if any(each[name] for each in earlier) else values[name]
        return last

    def _measure(
        self,
        channel: _Channel,
        result: Result,
        phase: Phase,
        is_held: bool,
        unsound: Booleans | None,
    ) -> float | None:
        settings = channel.plan.settings
        is_usable = result.status == "ok" and not is_held
        if unsound is not None:
            regions = self.region_weights.get(settings.name) or [
                np.full(len(unsound), 1 / len(unsound))
            ]
            is_usable &= all(weights[unsound].sum() <= _HARMLESS_SHARE for weights in regions)
        return self._value(channel, result, phase) if is_usable else None

    def _value(self, channel: _Channel, result: Result, phase: Phase) -> float | None:
        if channel.signal is None or result.masked is None:
            return None
        settings, time_s = channel.plan.settings, result.index * self.schedule.tr_s
        task = self.schedule.responses(result.index, settings.baseline)
        motion = (result.pose or Pose()).parameters
        if (delay_s := channel.plan.preparation.rest_delay_s) is not None:
            phase = self.schedule.phase(result.index, delay_s, settings.baseline)
        sample = Sample(result.index, time_s, result.masked[1], motion, phase, task)
        if channel.guard:  # a decoder is told nothing of the task, not even in this way
            told = task[:0] if channel.plan.decoder else task
            sample = replace(sample, values=channel.guard.update(sample, told))
        try:
            return channel.signal.update(sample)
        except PluginError as error:
            if time_s >= channel.quiet_until_s:
                channel.quiet_until_s = time_s + _SAME_ALARM_S
                message = f'"{settings.name}" has no value at volume {result.index}'
                self._alarms.add(error.code, f"{message}: its plugin {error}.", "error")
            return None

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

    def _refuse(self, plan: Plan, problem: OutOfView | NotAligned) -> None:
        name = plan.settings.name
        self.refusals[name] = str(problem)
        code = "region_out_of_view" if isinstance(problem, OutOfView) else "not_aligned"
        self._alarms.once(code, f'There will be no "{name}" feedback: {problem}.', "error", name)
