"""Gives an entry's study what is this participant's: regions, decoders, the arm and the T1."""

from collections.abc import Callable, Mapping
from concurrent.futures import wait
from dataclasses import dataclass, field, replace
from pathlib import Path

from rt.core.alarm import Alarm
from rt.core.errors import RtfmriError, SettingsError, explain
from rt.deliver.record.session import MADE_FOLDER
from rt.derive.made import Made, Recipe
from rt.engine.session.maker import Maker, Source
from rt.study.config import FeedbackSettings, RegionSettings, Settings, TrainingSettings
from rt.study.config.kinds import KINDS
from rt.study.config.runs import sources_of
from rt.study.config.swapping import swapped
from rt.study.entries import CODE_MARK
from rt.study.feedback.plan import load_plan
from rt.study.feedback.sham import Turn, load_sham
from rt.study.labels import labelled_recipes
from rt.study.personal import belongings, without
from rt.study.regions import read_region
from rt.study.sources import state_of
from rt.study.study import Study


@dataclass(frozen=True)
class Order:
    """All that decides a run's study. `regions` are the operator's, by signal.

    `sources` are the finished runs that each from_run means. `is_unnamed` if `code` is made up.
    """

    study: Study
    turn: Turn
    code: str
    is_unnamed: bool
    folder: Path
    regions: Mapping[str, RegionSettings]
    sources: Mapping[str, tuple[Source, ...]]

    def sources_for(self, recipe: Recipe) -> tuple[Source, ...]:
        """The runs that a recipe is made from, or none while any is lacking."""
        each = [self.sources.get(name, ()) for name in sources_of(recipe)]
        return tuple(dict.fromkeys(run for runs in each for run in runs)) if all(each) else ()


@dataclass
class Personal:
    """`belongings` are those that the study's files bring, whoever is scanned."""

    study: Study
    belongings: dict[str, str] = field(default_factory=dict)
    made: dict[str, Made] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)  # on whose grid each is
    alarms: list[Alarm] = field(default_factory=list)


def takes_a_region(signal: FeedbackSettings) -> bool:
    """Whether the operator can give it another."""
    return "roi" in KINDS[signal.kind].keys.split()


def personalised(order: Order, maker: Maker, on_wait: Callable[[], None]) -> Personal:
    """It waits for what is being made. Whatever fails is left out, with an alarm."""
    personal = Personal(order.study)
    tailor = _Tailor(order, maker, on_wait, personal)
    for name, region in order.regions.items():
        tailor.give_region(name, region)
    for name, recipe in labelled_recipes(personal.study.settings).items():
        tailor.resolve(name, recipe)
    tailor.give_t1()
    tailor.give_arm()
    own = belongings(personal.study)
    personal.belongings = {k: name for k, name in belongings(order.study).items() if k in own}
    return personal


@dataclass
class _Tailor:
    order: Order
    maker: Maker
    on_wait: Callable[[], None]
    personal: Personal

    def give_region(self, name: str, region: RegionSettings) -> None:
        settings = self.personal.study.settings
        signals = {signal.name: signal for signal in settings.feedback}
        if name in signals and not takes_a_region(signals[name]):
            return
        try:
            roi = _as_setting(self._made(name, region)) if region.from_run else region
            signal = signals.get(name) or FeedbackSettings(name=name, roi=region)
            signals[name] = signal.model_copy(update={"roi": roi})
            self._use(settings.model_copy(update={"feedback": tuple(signals.values())}))
        except (RtfmriError, OSError) as error:
            otherwise = " The study's own region stands." * (name in settings.feedback_columns)
            self._fail(name, f'The region chosen for "{name}" cannot be used.', error, otherwise)

    def resolve(self, name: str, recipe: Recipe) -> None:
        try:
            made, settings = _as_setting(self._made(name, recipe)), self.personal.study.settings
            self._use(swapped(settings, lambda part: made if part == recipe else part))
        except (RtfmriError, OSError) as error:
            what = "decoder" if isinstance(recipe, TrainingSettings) else "region"
            self._fail(name, f'There is no {what} for "{name}".', error)

    def give_t1(self) -> None:
        study = self.personal.study
        anatomy = study.settings.anatomy
        if CODE_MARK not in str(anatomy.t1):
            return
        path = Path(str(anatomy.t1).replace(CODE_MARK, self.order.code))
        if not (is_there := bool(self.order.code) and bool(state_of([path]))):
            message = "This participant's T1 is not there, so the EPI alone is used."
            self.personal.alarms.append(Alarm("no_t1", message))
        changes = {"t1": path} if is_there else {"t1": None, "mni": anatomy.mni is not False}
        settings = study.settings.model_copy(update={"anatomy": anatomy.model_copy(update=changes)})
        self.personal.study = replace(
            study, settings=settings, t1_state=state_of([path] * is_there)
        )

    def give_arm(self) -> None:
        study, order = self.personal.study, self.order
        sham, code = study.settings.sham, order.code
        is_as_read = not order.turn.n_before and not (
            sham.assignments and (code or not sham.participant)
        )
        if not sham.is_used or is_as_read:
            return
        sham = sham.model_copy(update={"participant": code} if code and sham.assignments else {})
        settings = study.settings.model_copy(update={"sham": sham})
        try:
            if sham.assignments and (order.is_unnamed or not sham.participant):
                raise SettingsError("Give the participant's code.")
            self.personal.study = replace(
                study, settings=settings, sham=load_sham(settings, order.turn)
            )
        except SettingsError as error:
            cause = str(error).replace("sham.participant", code or "sham.participant")
            message = f"The participant's arm is not known, so no feedback is sent. {cause}"
            self.personal.alarms.append(Alarm("arm_unknown", message, "error"))
            self.personal.study = without(study, (), has_arm=False)

    def _made(self, name: str, recipe: Recipe) -> Made:
        if not (sources := self.order.sources_for(recipe)):
            lacking = next(n for n in sources_of(recipe) if not self.order.sources.get(n))
            raise RtfmriError(f'It is made from "{lacking}", which has not been scanned.')
        rules = self.order.study.settings.rules
        job = self.maker.start(name, recipe, rules, sources, self.order.folder / MADE_FOLDER)
        while not wait([job], 0.05).done:
            self.on_wait()
        if (error := job.exception()) and not isinstance(error, RtfmriError | OSError):
            raise RtfmriError(explain(error)) from error
        self.personal.made[name], self.personal.sources[name] = job.result(), sources[-1]
        return job.result()

    def _use(self, settings: Settings) -> None:
        """Read whatever regions and decoders differ from those of the study so far."""
        study = self.personal.study
        plans, known = {plan.settings.name: plan for plan in study.feedback}, study.settings
        conditions = [*study.conditions, *(event.condition for event in study.events)]
        for signal in settings.feedback:
            if (before := plans.get(signal.name)) is None or before.settings != signal:
                plan = load_plan(signal, settings, conditions, runs_code=False)
                plans[signal.name] = replace(plan, plugin=before.plugin if before else None)
        study = replace(study, settings=settings, feedback=list(plans.values()))
        if (inference := settings.inference) != known.inference:
            study = replace(
                study,
                search_region=read_region(inference.region) if inference.region else None,
                reported_regions={n: read_region(each) for n, each in inference.regions.items()},
            )
        if settings.connectivity != known.connectivity:
            linked = settings.connectivity.regions.items()
            study = replace(study, linked_regions={n: read_region(each) for n, each in linked})
        if settings.goal and settings.goal.region and settings.goal != known.goal:
            study = replace(study, goal_region=read_region(settings.goal.region))
        self.personal.study = study

    def _fail(self, name: str, what: str, error: Exception, otherwise: str = "") -> None:
        self.personal.made.pop(name, None)
        self.personal.alarms.append(
            Alarm("not_made", f"{what} {explain(error)}{otherwise}", "error")
        )


def _as_setting(made: Made) -> Path | RegionSettings:
    is_decoder = made.path.suffix == ".npz"
    return made.path if is_decoder else RegionSettings(file=made.path, space="native")
