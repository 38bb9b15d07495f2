"""Labelled volumes or trials from recorded runs, made by the code that feeds a live decoder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rt.analyse.feedback.schedule import Schedule
from rt.analyse.pipeline import Pipeline
from rt.analyse.pipeline.settled import settled
from rt.core.arrays import Array, Booleans, Floats32
from rt.core.errors import RtfmriError, SettingsError
from rt.core.limits import MAX_VOLUMES
from rt.core.result import Result
from rt.deliver.record.reader import RecordedRun
from rt.derive.selection import bare_study, replayed
from rt.study.config import FeedbackSettings, TrainingSettings, TrialSettings
from rt.study.config.editions import RulesSettings
from rt.study.design.events import REST_NAMES
from rt.study.design.rest import is_rest
from rt.study.feedback.decoder import Decoder, Preparation
from rt.study.feedback.plan import Plan
from rt.study.userfiles.images import Image, read_image, read_reference
from rt.study.userfiles.text import suggestion

Classes = Mapping[str, Sequence[str]]
SIGNAL = "features"  # the name under which a Result or a Trial has them
_LEAST_REST = 0.1  # of a run
_EVERY_VOLUME = range(MAX_VOLUMES)


@dataclass(frozen=True, eq=False)
class Examples:
    """features: (example, voxel of `mask`), on the first run's grid. `labels` index `classes`.

    A trial is a block of its own.
    """

    classes: list[str]
    features: Floats32
    labels: Array
    runs: Array
    blocks: Array
    probe: "Probe"


@dataclass(frozen=True, eq=False)
class Probe:
    """A decoder of every voxel in the first run's `mask`, which only takes in its features.

    `rules` has the edition that the features are made for.
    """

    folder: Path
    mask: Booleans
    decoder: Decoder
    rules: RulesSettings

    @classmethod
    def of(
        cls, run: RecordedRun, preparation: Preparation, rules: RulesSettings | None = None
    ) -> "Probe":
        """On this run's grid, and by default for its edition."""
        reference = read_reference(run.folder)
        mask = read_image(run.folder / "mask.nii.gz").voxels > 0
        voxels, fwhm = np.argwhere(mask), run.settings.preprocess.smooth_fwhm
        blank = (np.zeros((2, len(voxels))), np.zeros(2))
        decoder = Decoder(
            run.folder.name, ["", ""], voxels, *blank, reference, fwhm, 0, preparation
        )
        return cls(run.folder, mask, decoder, rules or run.settings.rules)

    @property
    def reference(self) -> Image:
        """That of the first run."""
        return self.decoder.reference

    def results(
        self, run: RecordedRun, stop: int = MAX_VOLUMES
    ) -> Iterator[tuple[Result, Pipeline]]:
        """The run's results, with features. Raises RtfmriError if it cannot be aligned."""
        span_s, regress, despike, _ = self.decoder.preparation or Preparation()
        signal = FeedbackSettings.model_validate(
            {"name": SIGNAL, "kind": "decoder", "decoder": self.folder, "regress": regress}
            | {"despike": despike, "delivery": "trial" if span_s else "continuous"}
        )
        trials = run.settings.trials.model_copy(
            update=dict(zip(("baseline_s", "wait_s"), span_s, strict=False))
        )
        # Until edition 3, each run gave its features by its own edition.
        is_old = self.rules.is_before(3) and run.settings.rules.is_before(3)
        study = bare_study(run, rules=run.settings.rules if is_old else self.rules)
        settings = study.settings.model_copy(update={"feedback": (signal,), "trials": trials})
        pipeline = Pipeline(
            replace(study, settings=settings, feedback=[Plan(signal, [], decoder=self.decoder)])
        )
        for result in settled(pipeline, replayed(run, pipeline, stop, has_maps=False)):
            if pipeline.layout and (cause := pipeline.layout.feedback.refusals.get(SIGNAL)):
                raise RtfmriError(f"{run.folder.name} cannot be used: {cause}.")
            yield result, pipeline


def gather_examples(
    runs: Sequence[RecordedRun],
    recipe: TrainingSettings,
    volumes: range = _EVERY_VOLUME,
    trials: TrialSettings | None = None,
    on_volume: Callable[[], object] = lambda: None,
    rules: RulesSettings | None = None,
) -> Examples:
    """With no classes in the recipe, every condition is one. `trials` overrules the first run's.

    `rules` has the edition that the decoder is for; by default, the newest among the runs.
    """
    rules = rules or max((run.settings.rules for run in runs), key=lambda each: each.edition)
    trials = trials or runs[0].settings.trials
    conditions = sorted({event.condition for run in runs for event in run.events})
    classes = recipe.classes or _usual_classes(conditions, runs[0], recipe.trials)
    label_of = _labels(classes, conditions, recipe.trials)
    if len({run.settings.preprocess.smooth_fwhm for run in runs}) > 1:
        raise SettingsError("The runs differ in preprocess.smooth_fwhm. Replay them with the same.")
    span_s = trials.span_s if recipe.trials else ()
    has_rest = not recipe.trials and all(_has_rest(run, label_of, recipe.delay_s) for run in runs)
    delay_s = recipe.delay_s if has_rest else None
    probe = Probe.of(runs[0], Preparation(span_s, recipe.regress, recipe.despike, delay_s), rules)
    features, facts, block = [], [], 0
    for number, run in enumerate(runs):
        previous = object()
        for result, pipeline in probe.results(run, volumes.stop):
            on_volume()
            assert pipeline.layout
            condition = pipeline.layout.feedback.schedule.phase(
                result.index, recipe.delay_s, ()
            ).condition
            found = [(each.condition, each.features) for each in result.trials]
            for name, values in found if recipe.trials else [(condition, result.features)]:
                block, previous = block + (recipe.trials or name != previous), name
                label = label_of.get(name and name.casefold())
                if label is not None and SIGNAL in values and result.index in volumes:
                    features.append(values[SIGNAL])
                    facts.append((label, number, block))
    labels, run_numbers, blocks = np.array(facts, int).reshape(-1, 3).T
    return Examples(list(classes), np.array(features), labels, run_numbers, blocks, probe)


def _has_rest(run: RecordedRun, label_of: dict[str | None, int], delay_s: float) -> bool:
    """Whether there is enough to serve as the baseline. It cannot if it is to be recognised."""
    schedule = Schedule(run.events, run.tr_s, run.settings.model.rest)
    phases = (schedule.phase(index, delay_s, ()) for index in range(len(run.volumes)))
    names = [each.condition and each.condition.casefold() for each in phases if each.is_baseline]
    return len(names) > _LEAST_REST * len(run.volumes) and not label_of.keys() & set(names)


def _usual_classes(conditions: list[str], run: RecordedRun, is_by_trial: bool) -> Classes:
    if not is_by_trial:
        return {name: [name] for name in [*conditions, *["rest"] * (len(conditions) < 2)]}
    tasks = (name for name in conditions if not is_rest(name, run.settings.model.rest))
    return {name: [name] for name in run.settings.trials.conditions or tasks}


def _labels(
    classes: Classes, conditions: Sequence[str], is_by_trial: bool
) -> dict[str | None, int]:
    """By condition, in lower case. Rest is the time between events, unless it is a condition."""
    if not conditions or len(classes) < 2:
        raise SettingsError("A decoder needs runs with events, and two or more classes.")
    known = {name.casefold() for name in conditions}
    labels: dict[str | None, int] = {}
    for label, members in enumerate(classes.values()):
        for name in members:
            if name.casefold() not in known | (set() if is_by_trial else REST_NAMES):
                raise SettingsError(f'"{name}" is no condition. {suggestion(name, conditions)}')
            key = name.casefold() if name.casefold() in known else None
            if labels.setdefault(key, label) != label:
                raise SettingsError(f'"{name}" is in two classes.')
    return labels
