"""The study with which a stored run is analysed."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rt.acquire.formats.bids import inherited
from rt.acquire.sources.items import Item
from rt.acquire.sources.stored import stored_items
from rt.core.errors import SettingsError
from rt.deliver.record.reader import RecordedRun, is_run_folder
from rt.deliver.record.study import study_of
from rt.engine.recorded import recorded_items
from rt.engine.session.conductor import Prepared
from rt.study.config import Settings, load_settings
from rt.study.config.runs import entry_named, settings_by_entry
from rt.study.config.swapping import swapped
from rt.study.entries import CODE_MARK
from rt.study.labels import labelled_recipes, labelled_regions
from rt.study.study import Study, load_study
from rt.study.userfiles.images import stated_space
from rt.study.userfiles.text import read_text


def replay_settings(
    source: Path, config: str | Path | None, events: Path | None, overrides: Iterable[str]
) -> Settings:
    """A run folder's own settings are the start, unless there is a `config`."""
    recorded = RecordedRun(source).settings if is_run_folder(source) and not config else None
    return load_settings(config, events=events, overrides=overrides, base=recorded)


def named(settings: Settings, name: str | None) -> Settings:
    """The settings with this as the study's name, unless they have one."""
    session = settings.session.model_copy(update={"study": settings.session.study or name})
    return settings.model_copy(update={"session": session}) if name else settings


def stored_run(
    source: Path, out: Path, settings: Settings | None, name: str | None
) -> tuple[Prepared, Iterator[Item]]:
    """The study and the volumes of a run folder or of scanner files. A replay is of no visit."""
    name = (settings and settings.session.study) or name
    if not is_run_folder(source):
        study = _study_of_files(source, settings or Settings())
        prepared = Prepared(study, out, {"study": name, "visit": None}, {})
        return prepared, stored_items(source, study.settings.input)
    recorded = RecordedRun(source)
    facts = recorded.info.get("session") or {}
    if settings and settings.run:
        settings = _of_its_entry(recorded, settings, facts.get("entry") or "")
    kept = {key: facts.get(key) for key in ("participant", "entry", "repeat", "made")}
    facts = kept | {"study": name or facts.get("study"), "visit": None}
    study, started = study_of(recorded, settings), recorded.info.get("started")
    echo = study.settings.input.echo
    if echo != "combine" and recorded.echo_times_s and echo not in recorded.echo_times_s:
        raise SettingsError(f"{source.name} has no echo {echo}. Check input.echo.")
    return Prepared(study, out, facts, {}, started=started), recorded_items(recorded, echo)


def _of_its_entry(recorded: RecordedRun, settings: Settings, name: str) -> Settings:
    """What the entry has made from earlier runs is taken from the run's own folder."""
    if (entry := entry_named(name, settings.run)) is None:
        names = ", ".join(each.name for each in settings.run)
        raise SettingsError(f"{recorded.folder.name} was none of the study's runs ({names}).")
    ours, theirs = settings_by_entry(settings)[entry.name], recorded.settings
    made = labelled_regions(theirs) | {s.name: s.decoder for s in theirs.feedback if s.decoder}
    for label, recipe in labelled_recipes(ours).items():
        if own := made.get(label):
            ours = swapped(ours, partial(_instead, recipe, own))
    changes: dict[str, Any] = {"sham": theirs.sham} if ours.sham.is_used else {}
    if CODE_MARK in str(ours.anatomy.t1) or theirs.anatomy.fit:
        fitted = {"t1": theirs.anatomy.t1, "fit": ours.anatomy.fit or theirs.anatomy.fit}
        changes["anatomy"] = ours.anatomy.model_copy(update=fitted)
    return ours.model_copy(update=changes)


def _instead(old: object, new: object, part: object) -> object:
    return new if part == old else part


def _study_of_files(source: Path, settings: Settings) -> Study:
    """A BIDS run brings its events, unless the settings have their own."""
    tables = (
        [] if settings.model.events or settings.model.blocks else inherited(source, "events.tsv")
    )
    if tables and "\n" in read_text(tables[-1]).strip():  # a resting run's is only a header
        settings = load_settings(events=tables[-1], base=settings)
    return load_study(settings, is_scan_in_mni=_is_normalised(source))


def _is_normalised(source: Path) -> bool:
    """Volumes that are in MNI space themselves take regions in that space as they are."""
    first = next(source.glob("*.nii*"), source) if source.is_dir() else source
    return ".nii" in first.name and stated_space(first) == "MNI"


def study_to_resume(recorded: RecordedRun, current: Study) -> Study:
    """The run's own, with the current study's plugins: code in a run folder is never executed."""
    study = study_of(recorded)
    if study.settings.physio.is_used:  # the record does not say where the samples came from
        given = current.settings.physio.model_dump(exclude={"regressors", "harmonics", "model"})
        physio = study.settings.physio.model_copy(update=given | {"socket": True})
        study = replace(study, settings=study.settings.model_copy(update={"physio": physio}))
    kinds = {signal["name"]: signal["kind"] for signal in recorded.info["settings"]["feedback"]}
    plugins = {
        plan.settings.name: plan
        for plan in current.feedback
        if plan.plugin and kinds.get(plan.settings.name) == plan.settings.kind
    }
    plans = []
    for plan in study.feedback:
        ours = plugins.get(plan.settings.name) if plan.logged else None
        plans.append(ours if ours and ours.settings.columns == plan.settings.columns else plan)
    if study.fit or recorded.info.get("withheld") or not study.settings.needs_anatomy:
        return replace(study, feedback=plans)
    # The record has no path to the T1, and the fit had not come.
    sources = {key: getattr(current.settings.anatomy, key) for key in ("t1", "cache")}
    anatomy = study.settings.anatomy.model_copy(update=sources)
    settings = study.settings.model_copy(update={"anatomy": anatomy})
    return replace(study, settings=settings, feedback=plans, fit=current.fit)
