"""The study with which a recorded run is analysed again."""

from dataclasses import replace

from rt.config import Settings
from rt.record.reader import RecordedRun
from rt.study import Study, load_study


def study_of(recorded: RecordedRun, settings: Settings | None = None) -> Study:
    """Events that were reported live come again, unless the settings bring other events."""
    study = load_study(settings or recorded.settings)
    if study.fit and study.settings.anatomy.fit == recorded.settings.anatomy.fit:
        study = replace(
            study, fit_from_volume=(recorded.info["anatomy"] or {}).get("from_volume") or 0
        )
    if study.settings.model.events != recorded.settings.model.events:
        return study
    return replace(study, late_events=[e for e in recorded.events if e.known_from is not None])


def study_to_resume(recorded: RecordedRun, current: Study) -> Study:
    """The run's own, with the current study's plugins: code in a run folder is never executed."""
    study = study_of(recorded)
    plugins = {plan.settings.name: plan for plan in current.feedback if plan.plugin}
    plans = []
    for plan in study.feedback:
        ours = plugins.get(plan.settings.name) if plan.logged else None
        plans.append(ours if ours and ours.settings.columns == plan.settings.columns else plan)
    return replace(study, feedback=plans, fit=study.fit or current.fit)
