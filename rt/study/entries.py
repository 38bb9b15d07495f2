"""The studies of all the runs that a settings file lists, before anyone's own part is known."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from rt.core.errors import SettingsError
from rt.study.config import RegionSettings, Settings, TrainingSettings
from rt.study.config.runs import UNLISTED, in_run, settings_by_entry, sources_of
from rt.study.design.events import REST_NAMES
from rt.study.feedback.sham import Turn, any_participant
from rt.study.regions import read_region
from rt.study.study import ASSUMED_TR_S, Study, load_study
from rt.study.userfiles.text import suggestion

CODE_MARK = "{participant}"  # in the path of the T1


def load_entries(settings: Settings, runs_code: bool = True) -> dict[str, Study]:
    """A study for each entry by name, and last for a run that is UNLISTED."""
    studies: dict[str, Study] = {}
    try:
        for name, each in settings_by_entry(settings).items():
            with in_run(name):
                studies[name] = _load(each, Turn(name), runs_code)
                for problem in _recipe_problems(studies[name], studies):
                    raise SettingsError(problem)
    except BaseException:
        for study in studies.values():
            study.close()
        raise
    return studies


def listed(studies: Mapping[str, Study]) -> dict[str, Study]:
    """The studies that the user has written: the entries, or else the only one."""
    return {name: s for name, s in studies.items() if name != UNLISTED} or dict(studies)


def fixed_t1(settings: Settings) -> Path | None:
    """The T1's file, unless there is none or it depends on the participant."""
    t1 = settings.anatomy.t1
    return t1 if isinstance(t1, Path) and CODE_MARK not in str(t1) else None


def _load(settings: Settings, turn: Turn, runs_code: bool) -> Study:
    sham = settings.sham
    if sham.participant or not sham.assignments:
        return load_study(settings, turn=turn, runs_code=runs_code)
    anyone = sham.model_copy(update={"participant": any_participant(sham.assignments)})
    study = load_study(settings.model_copy(update={"sham": anyone}), False, turn, runs_code)
    assert study.sham
    nobodys = replace(study.sham, donor=None)
    return replace(study, settings=study.settings.model_copy(update={"sham": sham}), sham=nobodys)


def _recipe_problems(study: Study, studies: Mapping[str, Study]) -> Iterator[str]:
    """What would otherwise show only once the earlier run has been scanned."""
    by_name = {name.casefold(): each for name, each in studies.items()}
    for recipe in study.settings.recipes:
        limit = recipe.within and read_region(recipe.within)
        for name in (name for name in sources_of(recipe) if name.casefold() in by_name):
            source = by_name[name.casefold()]
            if (
                limit
                and recipe.within
                and recipe.within.needs_anatomy
                and not source.settings.needs_anatomy
            ):
                yield f'{limit.name} needs the anatomy of "{name}". Set anatomy.mni = true.'
            if isinstance(recipe, TrainingSettings):
                yield from _training_problems(recipe, name, source, study)
            elif recipe.radius_mm is None and recipe.network is None:
                yield from _map_problems(recipe, name, source)


def _map_problems(recipe: RegionSettings, name: str, source: Study) -> Iterator[str]:
    if not source.conditions:
        return  # its events may come from the task script
    tr_s = source.settings.input.tr or ASSUMED_TR_S
    known = [contrast.name for contrast in source.design(tr_s).contrasts]
    if recipe.contrast is None and len(known) > 1:
        yield f'Give the region from "{name}" a contrast: {", ".join(known)}.'
    elif recipe.contrast and recipe.contrast not in known:
        typed = source.settings.model_copy(update={"contrasts": {"region": recipe.contrast}})
        try:
            replace(source, settings=typed).design(tr_s)
        except SettingsError:
            hint = suggestion(recipe.contrast, dict.fromkeys([*known, *source.conditions]))
            yield f'"{recipe.contrast}" is no contrast of "{name}". {hint}'


def _training_problems(
    recipe: TrainingSettings, name: str, source: Study, study: Study
) -> Iterator[str]:
    conditions = sorted({*source.conditions, *(event.condition for event in source.events)})
    if source.settings.preprocess.smooth_fwhm != study.settings.preprocess.smooth_fwhm:
        yield f'A decoder from "{name}" needs the same preprocess.smooth_fwhm here as there.'
    if recipe.trials and source.settings.trials.span_s != study.settings.trials.span_s:
        yield f'A decoder from "{name}" needs the same trials.wait_s and baseline_s here as there.'
    # The time between events is a class of volumes, but it is no trial.
    known = {each.casefold() for each in conditions} | (set() if recipe.trials else REST_NAMES)
    members = [member for each in recipe.classes.values() for member in each]
    for member in members if conditions and len(recipe.from_run) == 1 else ():
        if member.casefold() not in known:
            yield f'"{member}" is no condition of "{name}". {suggestion(member, conditions)}'
    if len(recipe.classes) == 1:
        yield f'A decoder from "{name}" needs two or more classes.'
    for signal in study.settings.feedback:
        if (
            signal.decoder is recipe
            and recipe.classes
            and signal.target not in (None, *recipe.classes)
        ):
            hint = suggestion(signal.target or "", recipe.classes)
            yield f'The decoder of "{signal.name}" has no class "{signal.target}". {hint}'
