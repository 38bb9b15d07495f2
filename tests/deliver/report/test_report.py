import base64
import io
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

import rt
from rt.deliver.report import feedback
from rt.deliver.report.peaks import peak_courses
from rt.engine import loop
from tests.support.feedback import OCCIPUT, correlation, expected_response, signal
from tests.support.images import save_run, settings_with, small_phantom, small_volumes
from tests.support.live import rtfmri


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.pieces.append(data)


def report_of(folder, volumes, *overrides, events=None):
    settings = settings_with(*overrides, events=events)
    (run,) = rt.replay(save_run(folder / "b.nii", volumes), folder, settings)
    return run, Page(run.folder / "report.html")


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder, phantom = tmp_path_factory.mktemp("report"), small_phantom(80)
    phantom.write_events(folder / "e.tsv")
    study = ("inference.method=fwe", *signal("v1", roi=OCCIPUT))
    return report_of(folder, list(phantom.volumes()), *study, events=folder / "e.tsv")


def test_every_part_is_there_and_nothing_is_fetched(sound):
    run, page = sound
    parts = ("Verdict Good", "left_hand", "Translation", "Carpet", "tSNR 0", "Regressors")
    parts += ("Feedback: v1", "Latency", "Alarms None.", "5 mm FWHM", "peak FWE p < 0.05")
    assert [part for part in parts if part not in page.text] == []
    assert f"{run.info['maps']['visual']['peaks'][0]['z']:.2f}" in page.pieces
    links = [
        value
        for _, attributes in page.tags
        for key, value in attributes.items()
        if key in ("src", "href")
    ]
    assert len(links) > 8
    assert all(link.startswith("data:image/png;base64,") for link in links)
    assert not {"script", "link"} & {tag for tag, _ in page.tags}


def test_the_right_hemisphere_is_drawn_on_the_side_marked_r(sound):
    page = sound[1]
    at = next(
        n for n, (_, a) in enumerate(page.tags) if a.get("aria-label") == "The map of left_hand"
    )
    picture = Image.open(
        io.BytesIO(base64.b64decode(page.tags[at + 1][1]["href"].partition(",")[2]))
    )
    red, _, blue = np.asarray(picture, int).transpose(2, 0, 1)
    letters = [piece for piece in page.pieces if piece in ("P", "A", "L", "R")][:6]
    xs = [float(attributes["x"]) for _, attributes in page.tags[at + 2 : at + 8]]
    assert letters == list("PALRLR")
    for left, right in (xs[2:4], xs[4:6]):
        warm = np.argwhere((red - blue)[:, int(left) : int(right)] > 100)[:, 1]
        assert warm.min() > (right - left) / 2


def test_the_command_makes_the_same_report_from_a_moved_folder(sound, tmp_path):
    moved = shutil.copytree(sound[0].folder, tmp_path / "run-01")
    (moved / "report.html").unlink()
    assert rtfmri("report", moved).returncode == 0
    assert (moved / "report.html").read_bytes() == (sound[0].folder / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"artefacts": ("spike",)}, "Check before use Slices had spikes."),
        ({"motion_mm": 6}, "Poor: consider repeating this run Only"),
    ],
)
def test_the_verdict_gives_its_reasons(tmp_path, changes, verdict):
    assert verdict in report_of(tmp_path, small_volumes(30, **changes))[1].text


def test_markup_in_names_stays_text(tmp_path):
    name = "\"><script>alert('&amp;')</script>"
    (tmp_path / "e.tsv").write_text(
        f'onset\tduration\ttrial_type\n10\t10\t"{name.replace(chr(34), 2 * chr(34))}"\n'
    )
    study = (f"feedback=[{{name='<img src=x>', roi={OCCIPUT}}}]", "inference.method=uncorrected")
    run, _ = report_of(tmp_path, small_volumes(30), *study, events=tmp_path / "e.tsv")
    info = run.folder / "run.json"
    info.write_text(
        info.read_text("utf-8").replace('"description": ""', '"description": "</title><u>s"')
    )
    rtfmri("report", run.folder)
    page = Page(run.folder / "report.html")
    assert all(text in page.text for text in (name, "Feedback: <img src=x>", "</title><u>s"))
    assert not [
        tag
        for tag, attributes in page.tags
        if tag in ("script", "u") or attributes.get("src") == "x"
    ]


@pytest.mark.parametrize(
    ("n_volumes", "study", "says"),
    [
        (2, (), "No events were given"),
        (3, ("input.discard=5",), "Poor"),
        (
            8,
            ("preprocess.motion=false", "sham.blind=true", *signal(roi=OCCIPUT)),
            "the study is blind",
        ),
    ],
)
def test_a_run_with_little_in_it_still_gets_a_report(tmp_path, n_volumes, study, says):
    page = report_of(tmp_path, small_volumes()[:n_volumes], *study)[1]
    assert says in page.text
    assert "Feedback: s" not in page.text


def test_a_report_that_fails_does_not_lose_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "write_report", lambda _: 1 / 0)
    (run,) = rt.replay(save_run(tmp_path / "b.nii", small_volumes()), tmp_path)
    assert (run.status, len(run.volumes)) == ("complete", 12)


def test_a_map_in_which_nothing_passes_is_still_pictured_with_its_peaks_course(tmp_path):
    design = ('model.blocks={order=["rest", "on"], duration_s=6}', "inference.method=bonferroni")
    run, page = report_of(tmp_path, small_volumes(30, activation_percent=0), *design)
    assert run.info["maps"]["on"]["n_voxels"] == 0
    assert "The picture shows z past 2.0" in page.text and "around the peak" in page.text
    assert any(a.get("aria-label") == "The map of on" for _, a in page.tags)
    assert re.search(r"Analysed 20\d\d-\d\d-\d\d", page.text)


def test_the_peaks_course_has_the_true_response_and_the_region_is_outlined(sound):
    run, page = sound
    _, signal_percent, _ = peak_courses(run, ["visual"])["visual"]
    onsets_s = [event.onset_s for event in run.events if event.condition == "visual"]
    assert correlation(signal_percent, expected_response(onsets_s, 16, 80)) > 0.9
    outlines = [a["d"] for tag, a in page.tags if tag == "path" and a.get("class") == "outline"]
    assert len(outlines) > 3 and "It was a sphere of radius 10 mm" in page.text


def test_feedback_is_held_against_an_offline_fit_that_finds_its_faults(sound, tmp_path):
    run, page = sound
    (signal_settings,), (row,) = run.settings.feedback, feedback.quality_rows(run)
    assert " ".join(row) in page.text
    assert feedback.agreement(run, signal_settings).by_volume > 0.9
    damaged = rt.open_run(shutil.copytree(run.folder, tmp_path / "copy"))
    damaged.feedback[:] = damaged.feedback[5:] + damaged.feedback[:5]
    assert feedback.agreement(damaged, signal_settings).by_volume < 0.5
