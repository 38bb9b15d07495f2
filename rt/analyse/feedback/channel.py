"""One feedback signal in one run, from the volume to the values that are sent."""

import importlib
from dataclasses import replace

import numpy as np

from rt.analyse.feedback import health
from rt.analyse.feedback.guard import Guard
from rt.analyse.feedback.nuisance import MEANS
from rt.analyse.feedback.schedule import Phase, Schedule
from rt.analyse.feedback.scores import BlockScore, ContrastToNoise
from rt.analyse.feedback.shaping import Shaper
from rt.analyse.feedback.signals import Reading, Sample, Signal
from rt.analyse.feedback.siting import SelfCancelling, Site
from rt.analyse.feedback.trials.clock import Due
from rt.analyse.feedback.trials.fit import TrialSignal
from rt.analyse.feedback.uncertainty import NoiseAsSent, StepNoise, sd_limit_percent
from rt.analyse.feedback.watch import OF_THE_BODY, Watch
from rt.analyse.feedback.yoking import Yoke
from rt.core.alarm import AlarmLog
from rt.core.arrays import Floats32
from rt.core.geometry import Pose
from rt.core.result import Result, Values, feedback_quality_columns
from rt.study.config.kinds import KINDS, RECORDED
from rt.study.feedback.plan import Plan
from rt.study.feedback.plugin import PluginError
from rt.study.study import Study

AGAIN_S = 300.0  # before a lasting trouble is told of once more
_SAME_ERROR_S = 30.0
_LARGE_SHARE = 0.2  # of the brain
_KINDS = {
    name: importlib.import_module(f"rt.analyse.feedback.kinds.{name}")
    for name in KINDS
    if name != RECORDED
}


class Channel:
    """It sends nulls until it is started on a site."""

    def __init__(self, plan: Plan, study: Study, schedule: Schedule, alarms: AlarmLog) -> None:
        settings, quality, tr_s = plan.settings, study.settings.quality, schedule.tr_s
        self.plan = plan
        self.is_by_trial = settings.delivery == "trial"
        self.is_waiting = False
        self.latest: Reading | None = None  # its own, for the volume in hand, before shaping
        self.sd: float | None = None  # of the value last sent
        self.watch: Watch | None = None
        self.health: health.SignalHealth | None = None
        self._is_checked = not study.settings.rules.is_before(3)
        self.shaper = Shaper(settings, tr_s, quality.feedback_hold_s, self._is_checked)
        fires_anew = study.settings.sham.triggers == "sent"
        self.yoke = Yoke(study.sham, settings, tr_s, fires_anew) if study.sham else None
        self._schedule = schedule
        self._alarms = alarms
        self._follows_r = quality.feedback_follows_r
        self._limit_percent = sd_limit_percent(settings, quality)
        usual = None if settings.log_odds else KINDS[settings.kind].usual_range
        self._step_noise = StepNoise(_usual_sd(usual))
        # An SD that fitted only the participant's own values would tell the arms apart.
        is_as_sent = study.settings.sham.blind or plan.logged
        self.noise_as_sent = NoiseAsSent(_usual_sd(settings.usual_range)) if is_as_sent else None
        self._score, self._contrast = BlockScore(tr_s), ContrastToNoise()
        self._quality_columns = feedback_quality_columns(settings.name)
        self._started: tuple[Signal | TrialSignal, Guard | None, Site] | None = None
        self._quiet_until_s = 0.0

    def reset(self) -> None:
        """Forget the site, and wait for another."""
        self._started, self.is_waiting = None, not self.plan.logged

    def start(self, site: Site) -> None:
        """Place the signal on the run's voxels. This raises what the site's methods do."""
        settings, kind = self.plan.settings, _KINDS[self.plan.settings.kind]
        signal = (kind.by_trial if self.is_by_trial else kind.Signal)(self.plan, site)
        weights = list(site.weights.get(settings.name, ()))
        if self._is_checked and settings.minus:
            self._check_overlap(health.overlap(weights))
        if settings.name in site.supports:
            weights.append(site.supports[settings.name])
        at = np.flatnonzero(np.any(weights, axis=0)) if weights else np.arange(site.order.size)
        guard = Guard(at, site.order, settings.regress, site.nuisance) if settings.regress else None
        names = [*MEANS, *(name for name in site.nuisance.physio_names if name in OF_THE_BODY)]
        if len(at) / site.order.size > _LARGE_SHARE and weights:
            names[0] = ""  # the brain's mean is largely this signal's own
        self.watch = Watch(names, self._follows_r) if self._follows_r < 1 else None
        if self._is_checked:
            self.health = health.SignalHealth(settings.name, weights, site.order, self._alarms)
        self._started = signal, guard, site

    def measure(self, result: Result, phase: Phase, is_usable: bool) -> None:
        """Set `latest` from the volume."""
        self.latest = None
        if not (is_usable and self._started and result.masked):
            return
        (signal, guard, site), settings, index = self._started, self.plan.settings, result.index
        values = result.t2_star_ms if settings.kind == "t2star" else result.masked[1]
        if values is None:
            return
        time_s = index * self._schedule.tr_s
        task = self._schedule.responses(index, settings.baseline)
        if (delay_s := self.plan.preparation.rest_delay_s) is not None:
            phase = self._schedule.phase(index, delay_s, settings.baseline)
        motion = (result.pose or Pose()).parameters
        sample = Sample(index, time_s, values, motion, phase, task)
        if self._is_screened and self._is_uncertain(index, site.noise.jolt_percent(sample)):
            return
        if guard:
            sample = replace(sample, values=self._guarded(guard, sample, site))
        try:
            self.latest = self._judged(index, signal.update(sample))
        except PluginError as error:
            if time_s >= self._quiet_until_s:
                self._quiet_until_s = time_s + _SAME_ERROR_S
                message = f'"{settings.name}" has no value at volume {index}'
                self._alarms.add(error.code, f"{message}: its plugin {error}.", "error")

    def shaped(
        self, index: int, phase: Phase, reading: Reading | None, is_held: bool
    ) -> tuple[Values, Values]:
        """The participant's own values, and those to send. It also sets `sd`."""
        name = self.plan.settings.name
        if logged := self.plan.logged:
            own = {column: logged.at(index, column) for column in self.plan.settings.columns}
        else:
            own = self.shaper.update(index, phase, reading, is_held)
            if is_held and self.shaper.has_let_go:
                message = f'"{name}" has been held for as long as quality.feedback_hold_s allows'
                self._tell("feedback_held", f"{message}, and has no value until the head is still.")
        sent = self.yoke.update(index, own, is_held, self._alarms) if self.yoke else own
        self.sd = self.shaper.sd
        if self.noise_as_sent:
            self.sd = self.noise_as_sent.update(index * self._schedule.tr_s, sent[name])
        return own, sent

    def by_trial(
        self, index: int, phase: Phase, due: list[Due], first_needed: int
    ) -> tuple[Values, Values]:
        """Fill in each trial that is due. The volume has the last one's value, until the next."""
        settings, outcomes = self.plan.settings, []
        signal, _, site = self._started or (None, None, None)
        for each in due:
            reading = signal.value(each) if isinstance(signal, TrialSignal) else None
            if reading is None and signal:
                message = f'Trial {each.trial.number} has no "{settings.name}" value: too little of'
                cause = "its response was scanned, or it cannot be told from other events."
                self._alarms.add("trial_unknown", f"{message} {cause}")
            outcomes.append(self.shaped(index, phase, self._judged(index, reading), is_held=False))
            each.trial.values.update(outcomes[-1][1])
            each.trial.sd[settings.name] = self.sd
            if site and settings.name in site.features:
                each.trial.features[settings.name] = site.features.pop(settings.name)
        if isinstance(signal, TrialSignal):
            signal.forget_before(first_needed)
        last = outcomes[-1] if due else self.shaped(index, phase, None, is_held=True)
        if name := settings.trigger_name:  # an earlier trial of this volume may have fired
            for values, *earlier in zip(last, *outcomes, strict=True):
                values[name] = 1.0 if any(each[name] for each in earlier) else values[name]
        return last

    def quality(self, phase: Phase, sent: float | None) -> Values:
        """Its part of the volume's row of feedback_quality.tsv."""
        score = None if self.is_by_trial else self._score.update(phase, sent)
        ratio = self._contrast.update(phase, self.latest)
        cells = self.sd, score, ratio, self.latest.uncleaned if self.latest else None
        return dict(zip(self._quality_columns, cells, strict=True))

    @property
    def _is_screened(self) -> bool:
        """Whether it has no uncertainty in percent of its own, and goes by the whole brain's."""
        return self._limit_percent < np.inf and KINDS[self.plan.settings.kind].is_screened

    def _guarded(self, guard: Guard, sample: Sample, site: Site) -> Floats32:
        if self.plan.decoder:  # it is told nothing of the task, not even in this way
            return guard.update(sample, sample.task[:0])
        design = site.noise.design(self.plan.settings.baseline) if self._is_checked else None
        return guard.update(sample, sample.task, design.row(sample.index) if design else None)

    def _judged(self, index: int, reading: Reading | None) -> Reading | None:
        """The reading with an SD, or None if it is too uncertain to show."""
        if reading is None or not np.isfinite(reading.value):
            return None
        if self._is_uncertain(index, reading.sd_percent):
            return None
        if reading.sd is None:
            sd = self._step_noise.update(index * self._schedule.tr_s, reading.value)
            return reading._replace(sd=sd)
        return reading

    def _is_uncertain(self, index: int, sd_percent: float | None) -> bool:
        if sd_percent is None or sd_percent <= self._limit_percent:
            return False
        message = f'"{self.plan.settings.name}" has no value while it is too uncertain'
        figures = f"{sd_percent:.1f}% at volume {index} (limit {self._limit_percent:.1f}%)"
        advice = "Ask the participant to lie still. If they do, the region is too small or noisy."
        self._tell("feedback_uncertain", f"{message}: its noise was {figures}. {advice}")
        return True

    def _check_overlap(self, share: float) -> None:
        name = self.plan.settings.name
        if share >= health.SAME_SHARE:
            raise SelfCancelling("its roi and its minus are the same voxels, so it would be flat")
        if share >= health.OVERLAPPING_SHARE:
            message = f'The roi and the minus of "{name}" overlap by {share:.0%}'
            self._alarms.once("regions_overlap", f"{message}, and that part cancels.", about=name)

    def _tell(self, code: str, message: str) -> None:
        period = self._alarms.index * self._schedule.tr_s // AGAIN_S
        self._alarms.once(code, message, about=f"{self.plan.settings.name} {period}")


def _usual_sd(usual_range: tuple[float, float] | None) -> float | None:
    return usual_range and (usual_range[1] - usual_range[0]) / 8
