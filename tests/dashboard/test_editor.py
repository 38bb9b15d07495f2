"""The study editor, by mouse and keys."""

import contextlib
import tomllib

import pytest

from dashboard import dialogs
from dashboard.editor import rows
from dashboard.editor.editor import StudyEditor
from rt.study.config.schema import schema_at
from tests.support.sessions import STUDY
from tests.support.window import click, click_row, click_tab, lines_of, pick, type_into, wait


@contextlib.contextmanager
def editing(qtbot, path, text):
    path.write_text(text)
    qtbot.addWidget(editor := StudyEditor(path))
    try:
        editor.show()
        yield editor
    finally:
        editor.release()


def said(qtbot, editor):
    wait(qtbot, lambda: editor.checks.findings)
    return lines_of(editor.checks.list)[0]


def test_every_row_is_a_setting():
    bases = {"OF_A_RUN": ("run",), "SIGNAL": ("feedback",), "OUTLET": ("outlet",)}
    forms = {name: each for name, each in vars(rows).items() if name.isupper()}
    for name, form in forms.items():
        ways = (way for each in form for way in getattr(each, "ways", {"": [each]}).values())
        for row in (row for way in ways for row in way):
            schema = schema_at((*bases.get(name, ()), *row.key.split(".")))
            assert schema.choices or schema.kinds, row.key
    assert len(forms) == 8


@pytest.mark.slow
def test_checks_follow_the_typing_and_saving_keeps_the_rest_of_the_file(qtbot, tmp_path):
    path, text = tmp_path / "s.toml", f"# mine\ninput.tr = 2  # ours\nquality.fd_mm = 2\n{STUDY}"
    with editing(qtbot, path, text) as editor:
        assert said(qtbot, editor) == "No problem was found."
        type_into(qtbot, editor.pages["Scan"][0].fields["input.tr"], "fast")
        assert said(qtbot, editor).startswith('Error: Setting input.tr = "fast"')
        type_into(qtbot, editor.pages["Scan"][0].fields["input.tr"], "0,5")
        assert "3 of 4 events begin after" in " ".join(
            [said(qtbot, editor), *lines_of(editor.checks.list)]
        )
        type_into(qtbot, editor.pages["Scan"][0].fields["input.tr"], "2,5")
        click_tab(qtbot, editor.tabs, "Contrasts")
        qtbot.keyClicks(contrasts := editor.pages["Contrasts"][0].text, "<b>up = 2 * onn")
        assert "<b>up" in said(qtbot, editor) and 'Did you mean "on"' in said(qtbot, editor)
        qtbot.keyClick(contrasts, "\b")
        click_tab(qtbot, editor.tabs, "Thresholds")
        pick(qtbot, editor.pages["Thresholds"][0].fields["inference.method"], "sequential")
        click_row(qtbot, editor.runs, 1)
        click_tab(qtbot, editor.tabs, "Scan")
        type_into(qtbot, editor.pages["Scan"][0].fields["name"], "faces")
        assert said(qtbot, editor) == "No problem was found."
        assert path.read_text("utf-8") == text
        click(qtbot, editor.save)
    saved = tomllib.loads(path.read_text("utf-8"))
    assert (saved["input"]["tr"], saved["quality"], saved["contrasts"]) == (
        2.5,
        {"fd_mm": 2},
        {"<b>up": "2 * on"},
    )
    assert saved["inference"] == {"method": "sequential"}
    assert saved["run"][1]["feedback"][0]["roi"]["from_run"] == saved["run"][0]["name"] == "faces"
    assert "# mine" in path.read_text("utf-8") and "# ours" in path.read_text("utf-8")


@pytest.mark.slow
def test_runs_signals_and_outlets_are_added_and_change_their_kind(qtbot, tmp_path, monkeypatch):
    with editing(qtbot, path := tmp_path / "s.toml", STUDY) as editor:
        click(qtbot, editor.add)
        click(qtbot, editor.up)
        click_tab(qtbot, editor.tabs, "Feedback")
        click(qtbot, (page := editor.pages["Feedback"][0]).add)
        pick(qtbot, page.form.fields["The region is"], "a sphere")
        type_into(qtbot, page.form.fields["roi.centre_mm"], "12, -88, 2")
        type_into(qtbot, page.form.fields["roi.radius_mm"], 8)
        assert editor.document.settings().run[1].feedback[0]["roi"]["radius_mm"] == 8
        pick(qtbot, page.form.fields["kind"], "decoder")
        type_into(qtbot, page.form.fields["decoder.from_run"], "localiser")
        click_row(qtbot, editor.runs, 0)
        click_tab(qtbot, editor.tabs, "Outlets")
        click(qtbot, editor.pages["Outlets"][1].add)
        assert not said(qtbot, editor).startswith("Error")
        path.write_text("# someone else's")
        monkeypatch.setattr(dialogs, "message", lambda *_: dialogs.Answer.No)
        click(qtbot, editor.save)
        assert path.read_text("utf-8") == "# someone else's"
        monkeypatch.setattr(dialogs, "message", lambda *_: dialogs.Answer.Yes)
        click(qtbot, editor.save)
    saved = tomllib.loads(path.read_text("utf-8"))
    assert [run["name"] for run in saved["run"]] == ["localiser", "run 3", "training"]
    signal = {"name": "signal_1", "kind": "decoder", "decoder": {"from_run": "localiser"}}
    assert (saved["run"][1]["feedback"], saved["outlet"]) == ([signal], [{"protocol": "pyneal"}])


@pytest.mark.slow
def test_every_reference_to_a_run_follows_its_new_name(qtbot, tmp_path):
    study = """
[[run]]
name = "{0}"

[[run]]
name = "Rest"

[[run]]
name = "training"
inference.region = {{ from_run = "{0}" }}
connectivity.regions.own = {{ from_run = "{1}" }}

[[run.feedback]]
name = "pair"
kind = "connectivity"
rois = [{{ from_run = "{0}" }}, {{ from_run = "rest" }}]

[[run.feedback]]
name = "state"
kind = "decoder"
decoder = {{ from_run = ["{0}", "Rest"] }}
"""
    with editing(qtbot, tmp_path / "s.toml", study.format("loc", "LOC")) as editor:
        click_row(qtbot, editor.runs, 1)
        # On the way it has the second run's name, and must not take that one's references.
        type_into(qtbot, editor.pages["Scan"][0].fields["name"], "restless")
        assert editor.document.text == study.format("restless", "restless")


@pytest.mark.slow
def test_looking_at_a_study_runs_none_of_its_code(qtbot, tmp_path):
    (tmp_path / "p.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    text = '[[feedback]]\nname = "s"\nkind = "plugin"\nplugin = "p.py:P"'
    with editing(qtbot, tmp_path / "s.toml", text) as editor:
        assert said(qtbot, editor).startswith("Warning") and not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_a_study_with_no_edition_is_given_one_and_keeps_it_through_other_changes(qtbot, tmp_path):
    qtbot.addWidget(fresh := StudyEditor(None))
    fresh.release()
    assert fresh.document.settings().rules.is_named
    with editing(qtbot, path := tmp_path / "s.toml", STUDY) as editor:
        said(qtbot, editor)
        assert "names no edition" in lines_of(editor.checks.list)[-1]
        pick(qtbot, editor.pages["Scan"][0].fields["rules.edition"], "2")
        type_into(qtbot, editor.pages["Scan"][0].fields["input.tr"], "2")
        click(qtbot, editor.add)
        said(qtbot, editor)
        assert "edition" not in " ".join(lines_of(editor.checks.list))
        click(qtbot, editor.save)
    assert tomllib.loads(path.read_text("utf-8"))["rules"] == {"edition": 2}
