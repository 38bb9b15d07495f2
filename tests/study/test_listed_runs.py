"""[[run]] entries, and the regions and decoders that they make from one another."""

import pytest

import rt
from rt.analyse.checks import check_entries
from rt.offline.design_review import review_design
from rt.study.config.runs import UNLISTED, all_outlets, settings_by_entry
from rt.study.config.session import check_code
from rt.study.entries import listed, load_entries
from rt.study.templates import NAMES, template_text

BLOCKS = 'model.blocks = {order = ["a", "rest", "b", "rest"], duration_s = 10, repeats = 4}\n'
TWO = BLOCKS + '[[run]]\nname = "loc"\n[[run]]\nname = "nf"\n[[run.feedback]]\nname = "s"\n'
SPHERE = "roi = {centre_mm = [0, 0, 0], radius_mm = 5}\n"


def entries(folder, text, *overrides, **options):
    (folder / "study.toml").write_text(text)
    return settings_by_entry(
        rt.load_settings(folder / "study.toml", overrides=overrides, **options)
    )


def test_an_entry_overrules_keys_and_replaces_designs_contrasts_and_signals(tmp_path):
    found = entries(
        tmp_path,
        f"""{BLOCKS}input = {{tr = 2, volumes = 80}}
        contrasts.d = "a - b"
        [[feedback]]
        name = "shared"
        {SPHERE}
        [[RUN]]
        Name = "short"
        INPUT.Volumes = 40
        model.blocks.repeats = 2
        [[RUN]]
        name = "other"
        model.events = "sub/e.tsv"
        contrasts.x = "x"
        feedback = []""",
    )
    short, other = found["short"], found["other"]
    assert (short.input.tr, short.input.volumes, other.input.volumes) == (2, 40, 80)
    assert (short.model.blocks.repeats, len(short.model.blocks.order)) == (2, 4)
    assert (other.model.blocks, other.model.events) == (None, tmp_path / "sub/e.tsv")
    assert (short.contrasts, other.contrasts) == ({"d": "a - b"}, {"x": "x"})
    assert (short.feedback_columns, other.feedback_columns) == (["shared"], [])
    rest = found[UNLISTED]
    assert (rest.input.tr, rest.input.volumes, rest.model.blocks, rest.feedback) == (
        2,
        None,
        None,
        (),
    )


def test_what_is_typed_holds_for_every_run_or_for_the_one_that_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    text = TWO.replace('"loc"', '"loc"\ninput.volumes = 9') + SPHERE
    typed = ("input.volumes=30", "feedback.s.smooth_volumes=3", "run.nf.preprocess.mask=m.nii")
    found = entries(tmp_path, text, *typed, events="e.tsv")
    assert [found[name].input.volumes for name in ("loc", "nf")] == [30, 30]
    assert (found["loc"].feedback, found["nf"].feedback[0].smooth_volumes) == ((), 3)
    assert (found["loc"].preprocess.mask, found["nf"].preprocess.mask) == (
        "auto",
        tmp_path.parent / "m.nii",
    )
    assert found["nf"].model.events == tmp_path.parent / "e.tsv"
    settings = rt.load_settings(tmp_path / "study.toml", overrides=typed)
    assert settings_by_entry(rt.load_settings(base=settings)) == settings_by_entry(settings)


def test_a_methods_own_defaults_follow_each_runs_method(tmp_path):
    text = '[[run]]\nname = "a"\nmodel.method = "{}"\n[[run]]\nname = "b"'
    for usual, own in (("glm", "cca"), ("cca", "glm"), ("ttest", "glm")):
        found = entries(tmp_path, f'model.method = "{usual}"\n{text.format(own)}')
        for name, method in (("a", own), ("b", usual)):
            alone = rt.load_settings(overrides=[f"model.method={method}"])
            assert found[name].model_dump() == alone.model_dump()


def test_sham_and_outlets_pass_over_runs_without_feedback(tmp_path):
    text = f'sham.blind = true\noutlet = {{protocol = "pyneal", signals = "s"}}\n{TWO}{SPHERE}'
    found = entries(tmp_path, text + '[[run]]\nname = "quiet"\noutlet = []')
    assert [(each.sham.blind, len(each.outlet)) for each in found.values()][:2] == [
        (False, 0),
        (True, 1),
    ]
    assert list(all_outlets(rt.load_settings(tmp_path / "study.toml")).values()) == [["quiet"]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '[[run]]\nname = "a"\ninput.volums = 3',
            'In run "a": Unknown setting "input.volums". Did you',
        ),
        ('[[run]]\nname = "a"\nrepeat = 3', 'Did you mean "repeats"'),
        ('[[run]]\nname = "a"\n[[run]]\nname = "A"', "Two runs have this name"),
        ('[[run]]\nname = "../a"', "must be 1 to 48 letters"),
        ('[[run]]\nname = "a"\n[[Run]]\nname = "b"', '"run" is given twice'),
        ("[trials]\nwait_s = 4\n[Trials]\nbaseline_s = 9", '"trials" is given twice'),
        ('[model]\nmethod = "ttest"\nhrf = "spm"\nHRF = "fir"', 'model: "hrf" is given twice'),
        ("[[run]]\nrepeats = 2", "name is missing"),
        ('[[run]]\nname = "a"\nstream.publish = "127.0.0.1:9"', "opened once"),
        ('sham.blind = true\n[[run]]\nname = "a"', "needs a \\[\\[feedback"),
        (TWO + 'roi = {from_run = "locc"}', 'Did you mean "loc"'),
        (TWO + 'roi = {from_run = "nf"}', "does not come before"),
        (TWO + 'roi = {from_run = "loc"}', "a contrast: a, b"),
        (TWO + 'roi = {from_run = "loc", contrast = "a - c"}', 'no contrast of "loc"'),
        (TWO + 'roi = {from_run = "loc", file = "m.nii"}', "takes no file"),
        (TWO + 'roi = {file = "m.nii", voxels = 3}', "voxels needs from_run"),
        (TWO + 'roi = {from_run = "loc", contrast = "a", within = "absent.nii"}', "absent.nii"),
        (TWO + 'roi = {from_run = "loc", contrast = "a", within = "mni:0,0,0,9"}', "anatomy.mni"),
        (
            TWO + 'kind = "decoder"\ndecoder = {from_run = "loc", classes = ["a", "c"]}',
            '"c" is no cond',
        ),
        (
            TWO + 'kind = "decoder"\ndelivery = "trial"\n'
            'decoder = {from_run = "loc", classes = ["a", "rest"]}',
            '"rest" is no condition of "loc"',
        ),
        (TWO + 'kind = "decoder"\ndecoder = {from_run = "loc", classes = "a"}', "two or more"),
        (
            TWO + 'kind = "decoder"\ndecoder = {from_run = "loc", voxls = 2}',
            's.decoder.voxls". Did you',
        ),
        ('session.laterality.a = {from_run = "run-01"}', "in MNI space"),
    ],
)
def test_a_mistake_in_any_run_is_named_before_the_first_scan(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(rt.SettingsError, match=message):
        load_entries(rt.load_settings(tmp_path / "study.toml"))


@pytest.mark.parametrize(
    "code",
    [
        "",
        " ",
        ".",
        "..",
        "a/b",
        "a\\b",
        "/a",
        "C:a",
        "a.",
        "-a",
        "a\nb",
        "a\0",
        "<b>",
        "con",
        "NUL.txt",
        "aux .1",
        "run-01",
        "Incoming",
        "session.html",
        "x" * 49,
    ],
)
def test_codes_that_are_no_safe_folder_names_are_refused(code):
    with pytest.raises(ValueError, match=r"must be|cannot be"):
        check_code(code)


def test_ordinary_codes_are_taken():
    codes = ["P07", "007", "sub-01_ses-2", "pilot 3", "Ünal.2"]
    assert [check_code(f" {code} ") for code in codes] == codes


@pytest.mark.parametrize("name", NAMES)
def test_every_template_passes_its_checks(tmp_path, name):
    (tmp_path / "study.toml").write_text(template_text(name))
    studies = load_entries(rt.load_settings(tmp_path / "study.toml"))
    assert len(studies) > 1 and not check_entries(studies)
    reviews = [review_design(study) for study in listed(studies).values()]
    assert [each for review in reviews if review.contrasts for each in review.warnings] == []
