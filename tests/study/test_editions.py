"""A study that names its edition keeps that edition's defaults, however it is read."""

import json

import pytest
from typer.testing import CliRunner

import rt
from rt.cli import app
from rt.deliver.record.defaults import as_analysed
from rt.study.config import Settings, editions
from rt.study.config.document import StudyDocument
from rt.study.config.editions import NEWEST_EDITION
from rt.study.config.runs import edition_advice, settings_by_entry
from rt.study.config.validation import validated
from rt.study.templates import NAMES, template_text
from sim_scanner.rehearsal import Rehearsal
from tests.support.real_data import CHECKOUT, EDITION_2
from tests.support.sessions import STUDY

# Small studies, each with the sections of its settings in release 46a7057 that "empty" has not.
RELEASED = json.loads((EDITION_2 / "defaults.json").read_text("utf-8"))


def flat(value, name=""):
    if not (value and isinstance(value, dict | list)):
        return {name: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, part in parts for k, v in flat(part, f"{name}.{key}").items()}


@pytest.mark.parametrize("name", RELEASED)
def test_every_default_of_edition_2_is_that_of_release_46a7057(name, tmp_path):
    released = RELEASED["empty"]["settings"] | RELEASED[name]["settings"]
    study = RELEASED[name]["study"] | {"rules": {"edition": 2}}
    ours = flat(validated(Settings, study, tmp_path).model_dump(mode="json"))
    files = {k: v for k, v in ours.items() if str(v).startswith(str(tmp_path))}
    plain = ours | {key: path[len(str(tmp_path)) + 1 :] for key, path in files.items()}
    assert {key: plain.get(key, "gone") for key in flat(released)} == flat(released)
    # A newer key must act in the study as it does in the replay of that release's runs.
    replayed = validated(Settings, as_analysed(released), tmp_path)
    assert ours == flat(replayed.model_dump(mode="json"))
    assert ours.keys() == flat(as_analysed(released)).keys()  # a restart compares them as they are


@pytest.fixture
def changed_default(monkeypatch):
    """As if edition 3 had lowered quality.fd_mm from 2."""
    monkeypatch.setitem(editions._DEFAULTS_BEFORE[3], "quality", {"fd_mm": 2.0})


def limits(settings):
    by_entry = settings_by_entry(settings).items()
    return {name: (each.rules.edition, each.quality.fd_mm) for name, each in by_entry}


def test_the_edition_holds_for_every_entry_unless_it_names_its_own(changed_default, tmp_path):
    (path := tmp_path / "s.toml").write_text(f"rules.edition = 2\n{STUDY}")
    settings, old = rt.load_settings(path), (2, 2.0)
    assert limits(settings) == {"localiser": old, "training": old, "": old}
    assert limits(rt.load_settings(base=settings, overrides=["input.tr=2"])) == limits(settings)
    assert limits(Rehearsal(settings, 1, is_apart=True).settings) == limits(settings)
    own = ["run.training.rules.edition=3", "run.localiser.quality.fd_mm=0.4"]
    mixed = rt.load_settings(path, overrides=own)
    assert limits(mixed) == {"localiser": (2, 0.4), "training": (3, 0.9), "": old}


def test_templates_and_sample_studies_name_the_newest_edition(tmp_path):
    studies = [StudyDocument(template_text(name), tmp_path / "s.toml") for name in NAMES]
    studies += map(StudyDocument.read, (CHECKOUT / "configs").glob("*.toml"))
    assert {study.get(("rules", "edition")) for study in studies} == {NEWEST_EDITION}
    assert rt.Settings().rules.edition == NEWEST_EDITION


def test_check_says_what_to_write_until_the_study_names_an_edition(tmp_path):
    def said(*arguments):
        outcome = CliRunner().invoke(app, list(map(str, arguments)))
        assert outcome.exit_code == 0
        return outcome.stdout

    (path := tmp_path / "s.toml").write_text(STUDY)
    assert "names no edition" in (advice := said("check", path))
    assert "write rules.edition = 2 on its first line" in advice
    path.write_text(f"rules.edition = 2\n{STUDY}")
    assert "no edition" not in said("check", path)
    for changes, edition in (((), NEWEST_EDITION), (("--set", "rules.edition=2"), 2)):
        assert "names no edition" not in said("init", "rest", "--out", path, "--force", *changes)
        assert rt.load_settings(path).rules.edition == edition


def test_an_edition_that_was_written_under_one_entry_does_not_hide_the_others(tmp_path):
    (path := tmp_path / "s.toml").write_text(STUDY.replace("repeats = 2", "Rules.Edition = 2"))
    assert edition_advice(rt.load_settings(path)).startswith('Run "localiser" names no edition')
    assert not edition_advice(rt.load_settings(path, overrides=["run.localiser.rules.edition=2"]))


def test_an_edition_is_taken_in_quotes_and_a_misplaced_one_is_pointed_out(tmp_path):
    assert validated(Settings, {"rules": {"edition": "2"}}, tmp_path).rules.edition == 2
    with pytest.raises(rt.SettingsError, match=r'Did you mean "rules\.edition"'):
        validated(Settings, {"edition": 2}, tmp_path)
