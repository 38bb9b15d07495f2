"""Analyses the first few volumes again, as if the run's start and TR had been known."""

from dataclasses import replace

from rt.analyse.anatomy.stage import AnatomyStage
from rt.analyse.checks import check_run
from rt.analyse.physio.stage import PhysioStage
from rt.analyse.pipeline.analysis import Analysis
from rt.analyse.pipeline.layout import Layout
from rt.analyse.pipeline.opening import Opening
from rt.analyse.preprocess.echoes import EchoStage
from rt.core.result import Result, Status

_OF_THE_BODY = ("heart_rate", "breathing_rate")


def redo(
    before: Layout, opening: Opening, anatomy: AnatomyStage, physio: PhysioStage, echoes: EchoStage
) -> tuple[Layout | Analysis, list[Result]]:
    """The pipeline's new state, and a new result for each index so far. Nothing is sent."""
    alarms, start, revised = before.alarms, opening.start, []
    is_unsteady = bool(opening.volumes) and start.first > min(opening.volumes)
    n_discarded = start.first if is_unsteady else before.study.settings.input.discard
    with alarms.redoing(alarm for result in opening.results for alarm in result.alarms):
        layout = Layout(before.study, before.first, before.timing, n_discarded, alarms)
        layout.adopt_events(before)
        alarms.pending.extend(check_run(layout.study, layout.timing.tr_s, layout.first))
        analysis = (
            Analysis(layout, opening.volumes[start.reference], anatomy, physio, echoes.weights)
            if opening.volumes
            else None
        )
        for earlier in opening.results:
            alarms.index = index = earlier.index
            images = echoes.early(index)
            is_sound = index >= n_discarded and index not in start.spoilt
            if analysis and is_sound and index in opening.volumes:
                result = analysis.analyse(index, opening.volumes[index], None, None, echoes=images)
            else:
                status: Status = "discarded" if index < n_discarded else "censored"
                result = layout.unmeasured(
                    index, "missing" if earlier.status == "missing" else status, None
                )
            if result.combined is None:
                weights = echoes.weights
                combined = weights.combine(images) if weights and images else earlier.combined
                result = result.having(combined=combined)
            revised.append(
                replace(
                    result,
                    feedback=earlier.feedback,
                    measured=earlier.measured,
                    sd=earlier.sd,
                    feedback_quality=earlier.feedback_quality,
                    trials=earlier.trials,
                    alarms=earlier.alarms,
                    physio=earlier.physio,
                    quality=result.quality | {name: earlier.quality[name] for name in _OF_THE_BODY},
                )
            )
    layout.feedback.inherit(before.feedback)
    return analysis or layout, revised
