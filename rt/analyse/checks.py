"""What can be known to be wrong with a study before its first result.

`rtfmri check`, the engine's start and each run's first volume all ask here, with what they know.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from rt.analyse.feedback.schedule import Schedule
from rt.analyse.inference.calibration import LEAST_S
from rt.core.alarm import Alarm
from rt.core.arrays import Floats
from rt.core.volume import Volume
from rt.study.config import Settings
from rt.study.config.kinds import PERCENT_CHANGES
from rt.study.design.events import Event
from rt.study.design.matrix import Design
from rt.study.feedback.decoder import Decoder
from rt.study.study import ASSUMED_TR_S, Study

MUCH_INFLATION = 5.0
_SKIPPING_TOOLS = {"opennft": "OpenNFT", "pyopennft": "OpenNFT", "murfi": "MURFI", "tbv": "TBV"}
_MOST_VOLUMES = 1000  # a design shows its faults by then
_OPEN_ENDED_S, _RISE_S, _TAIL_S = 600.0, 8.0, 16.0


def check_study(study: Study) -> list[Alarm]:
    """What the settings and their files show, before any volume has come."""
    given = study.settings.input
    return _checked(study, given.tr, given.volumes)


def check_entries(studies: Mapping[str, Study]) -> list[Alarm]:
    """The same for each entry of a study's list, by name."""
    return [
        replace(alarm, message=f'In run "{name}": {alarm.message}') if name else alarm
        for name, study in studies.items()
        for alarm in check_study(study)
    ]


def check_run(study: Study, tr_s: float, first: Volume) -> list[Alarm]:
    """The same, with the TR and the length that the scanner has announced."""
    given, announced, alarms = study.settings.input.volumes, first.series.expected_volumes, []
    if given and announced and given != announced and not study.settings.rules.is_first:
        message = f"input.volumes is {given}, but the headers announce {announced} volumes."
        alarms.append(Alarm("length_differs", f"{message} The setting is used."))
    alarms += _checked(study, tr_s, given or announced)
    return [replace(alarm, index=first.index) for alarm in alarms]


def check_length(study: Study, n_volumes: int | None) -> list[Alarm]:
    """Whether the regressors suit a run of this length, which some runs show only at their end."""
    problem = None if study.settings.rules.is_first else study.wrong_length(n_volumes)
    return [Alarm("regressors_length", problem, "error")] if problem else []


def likely_volumes(study: Study, tr_s: float, tail_s: float = _TAIL_S) -> int:
    """How long the run will be, to judge by its design."""
    end_s = _OPEN_ENDED_S
    if study.supplied:
        return min(len(table.values) for table in study.supplied)
    if study.events and not study.settings.model.is_open_ended:
        end_s = max(event.onset_s + event.duration_s for event in study.events) + tail_s
    return max(math.ceil(end_s / tr_s), study.settings.input.discard + 1)


def _checked(study: Study, known_tr_s: float | None, n_volumes: int | None) -> list[Alarm]:
    if study.settings.rules.is_first:
        return []
    tr_s = known_tr_s or ASSUMED_TR_S
    study = study.timed(tr_s)
    tasks = [event for event in study.events if event.condition in study.conditions]
    alarms = [*study.notes, *check_length(study, n_volumes), *_of_outlets(study.settings)]
    alarms += _of_decoders(study)
    if known_tr_s and n_volumes:
        alarms += _beyond_the_run(study, tasks, tr_s, n_volumes)
        alarms += _too_short(study, tr_s, n_volumes) if tasks else []
    else:
        # A rest after the last of several blocks may never be scanned.
        n_volumes = likely_volumes(study, tr_s, _TAIL_S * (len(tasks) < 3))
    if (
        study.timetables
        and not study.events
        and not study.late_events
        and not study.settings.model.blocks
    ):
        names = ", ".join(timetable.name for timetable in study.timetables)
        alarms.append(
            Alarm("no_events", f"No event is left in {names}, so there is no map.", "error")
        )
    indices = range(study.settings.input.discard, min(n_volumes, _MOST_VOLUMES))
    if tasks and len(indices) > 1:
        first_s, start = min(event.onset_s for event in tasks), indices.start
        if first_s <= (start + 1) * tr_s:  # then the first response's rise is no true baseline
            start = max(start, math.ceil((first_s + _RISE_S) / tr_s))
        alarms += _collinear(study.design(tr_s, n_volumes), range(start, indices.stop))
        alarms += _without_baseline(study, tr_s, indices)
    return alarms


def _of_outlets(settings: Settings) -> Iterator[Alarm]:
    n_discarded = settings.input.discard
    for outlet in settings.outlet:
        tool = _SKIPPING_TOOLS.get(outlet.protocol)
        if tool and n_discarded and outlet.count_discarded is None:
            yield Alarm(
                "outlet_counts_discarded",
                f"The {outlet.protocol} outlet counts the {n_discarded} discarded volumes, which "
                f"{tool} does not, so a script written for it would be {n_discarded} out. Set the "
                "outlet's count_discarded to false, or to true if the script allows for them.",
            )
        signals = [s for s in settings.feedback if s.name in (outlet.signals or [s.name])]
        hidden = [s.name for s in signals if s.regions and not s.is_plain_mean]
        if outlet.protocol == "tbv" and settings.sham.is_used and hidden:
            yield Alarm(
                "outlet_sham",
                f"Under sham, the tbv outlet refuses the ROI means of {', '.join(hidden)}, since "
                'they would be real. To serve them, use kind = "mean", with one region.',
            )


def _of_decoders(study: Study) -> Iterator[Alarm]:
    for plan in study.feedback:
        signal, made = plan.settings, isinstance(plan.decoder, Decoder) and plan.decoder.preparation
        if made and ({*made.regress}, made.despike) != ({*signal.regress}, signal.despike):
            yield Alarm(
                "decoder_differs",
                f'"{signal.name}" has other regress or despike settings than its decoder was '
                "trained with, so it may be less accurate. Train it with the same.",
            )


def _too_short(study: Study, tr_s: float, n_volumes: int) -> Iterator[Alarm]:
    length_s = (n_volumes - study.settings.input.discard) * tr_s
    surely_s = 1.5 * LEAST_S  # it also takes a checkpoint, and degrees of freedom
    if study.settings.inference.holds_on_real_noise and length_s < surely_s:
        yield Alarm(
            "run_too_short",
            f"A run of {length_s:g} s may end before its own noise is measured, which takes "
            f"{LEAST_S:g} to {surely_s:g} s. Until then, no voxel passes the threshold.",
            "info",
        )


def _beyond_the_run(
    study: Study, tasks: list[Event], tr_s: float, n_volumes: int
) -> Iterator[Alarm]:
    run_s = n_volumes * tr_s
    late = [event for event in tasks if event.onset_s >= run_s]
    if late and (len(late) == len(tasks) or not study.settings.model.is_open_ended):
        yield Alarm(
            "design_too_long",
            f"{len(late)} of {len(tasks)} events begin after the run's {run_s:g} s. "
            "Are the onsets in seconds, and from the first volume?",
            "error" if len(late) == len(tasks) else "warning",
        )
    for timetable in (each for each in study.timetables if each.may_be_in_volumes and each.events):
        end = max(event.onset_s + event.duration_s for event in timetable.events)
        if abs(end / n_volumes - 1) < min(0.25, abs(end / run_s - 1) - 0.2):
            yield Alarm(
                "events_doubtful",
                f"{timetable.name} ends at {end:g}, which is taken as seconds but suits the run's "
                f'{n_volumes} scans better. Set model.reading.unit to "volumes" or "s".',
            )


def _collinear(design: Design, indices: range) -> Iterator[Alarm]:
    """Names the conditions that leave a contrast with next to nothing to go on."""
    names, history = design.task_columns, design.task_history(indices.stop, 0.0)[indices.start :]
    # One that is zero throughout may still be reported live.
    columns = [name for name in design.main_columns if history[:, names.index(name)].any()]
    if not columns or len(history) < 4 * len(columns):
        return
    matrix = history[:, [names.index(name) for name in columns]]
    sizes = np.linalg.norm(matrix, axis=0)
    centred = (matrix - matrix.mean(axis=0)) / sizes
    gram = centred.T @ centred + 1e-10 * np.eye(len(columns))
    spoilt: dict[str, list[str]] = {}
    for contrast in design.contrasts:
        for row in (row for row in contrast.rows if set(row) <= set(columns)):
            weights = np.array([row.get(name, 0.0) for name in columns])
            direction = np.linalg.solve(gram, weights / sizes)
            alone = np.square(centred @ (weights * sizes)).sum() / np.square(weights).sum() ** 2
            is_constant = alone < 1e-6 * sizes.min() ** 2
            if is_constant or alone * (direction @ (weights / sizes)) > MUCH_INFLATION:
                effects = [design.main_columns[name] for name in columns]
                spoilt.setdefault(_cause(effects, matrix, direction, sizes), []).append(
                    contrast.name
                )
                break
    for cause, contrasts in spoilt.items():
        yield Alarm(
            "design_collinear",
            f"The map of {', '.join(contrasts)} will be empty or misleading. {cause}",
        )


def _cause(effects: list[str], matrix: Floats, direction: Floats, sizes: Floats) -> str:
    is_involved = np.abs(direction) > 0.2 * np.abs(direction).max()
    names = ", ".join(name for name, is_in in zip(effects, is_involved, strict=True) if is_in)
    blend = matrix @ (direction / sizes)
    if abs(blend.mean()) < blend.std():
        return f"The conditions {names} are collinear: their timing overlaps."
    return (
        f"The run is filled by {names}: collinear with the constant, with no baseline. "
        "Name the pause in model.rest, or contrast the conditions with one another."
    )


def _without_baseline(study: Study, tr_s: float, indices: range) -> Iterator[Alarm]:
    # A trial's response is fitted, and is not held against a baseline block.
    by_volume = (each for each in study.settings.feedback if each.delivery != "trial")
    signals = [each for each in by_volume if each.kind in PERCENT_CHANGES]
    schedule = Schedule(study.events if signals else (), tr_s, study.settings.model.rest)
    for signal in signals:
        n_baseline, is_served = 0, None
        for index in indices:
            phase = schedule.phase(index, signal.delay_s, signal.baseline)
            n_baseline += phase.is_baseline
            if phase.is_task and (is_served := n_baseline > 1):
                break
        if is_served is False:
            yield Alarm(
                "no_baseline",
                f'"{signal.name}" has no baseline before any of its blocks, so it cannot be '
                "trusted. Name the resting condition in feedback.baseline, or leave pauses.",
                "error",
            )
