import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import rt
from sim_scanner import Scanner
from tests.support import effort
from tests.support.feedback import correlation, course, expected_response, signal
from tests.support.images import settings_with
from tests.support.jumps import ShakenRun, jumps_in
from tests.support.live import LiveEngine, rtfmri

pytestmark = pytest.mark.slow


def test_percent_change_in_the_target_follows_the_task_however_the_mask_is_stored(real, tmp_path):
    scan = real("opennft-nf")
    mask = scan / "reference" / "lROI_1.nii.gz"
    nib.save(nib.load(mask).as_reoriented([[0, -1], [1, -1], [2, 1]]), tmp_path / "flipped.nii")
    keys = [*signal(roi=mask), *signal("flipped", roi=tmp_path / "flipped.nii")]
    keys += signal("z", kind="z", roi=mask)
    settings = settings_with("input.discard=5", *keys, events=scan / "events.tsv")
    (run,) = rt.replay(scan / "in", tmp_path, settings)
    events = pd.read_csv(scan / "events.tsv", sep="\t")
    task = expected_response(events.onset, events.duration, 155, 1.97)
    figures = {name: correlation(course(run.feedback, name), task) for name in ("s", "z")}
    print(f"Correlation with the task: {figures}")
    assert min(figures.values()) > 0.5
    np.testing.assert_allclose(course(run.feedback, "flipped"), course(run.feedback), atol=1e-6)


def test_a_decoder_from_the_first_half_tells_places_from_people_in_the_second_live(real, tmp_path):
    scan, decoder = real("forrest-visual"), tmp_path / "places.npz"
    (first,) = rt.replay(scan / "in", tmp_path, settings_with(events=scan / "events.tsv"))
    classes = ("--class", "places=scene,house", "--class", "people=face,body")
    training = rtfmri("train", first.folder, *classes, "--volumes", "0:78", "--out", decoder)
    assert training.returncode == 0
    # The live engine is given no events, so it cannot know the answers.
    keys = signal(kind="decoder", decoder=decoder, target="places")
    with LiveEngine(tmp_path / "in", tmp_path / "out", "input.volumes=156", *keys) as live:
        Scanner(first.folder, tmp_path / "in", speed=60).play()
        says_place = course(live.finished_run().feedback) > 0.5
    events, times_s = pd.read_csv(scan / "events.tsv", sep="\t"), np.arange(156) * 2.0 - 5
    blocks = [
        says_place[(times_s >= e.onset) & (times_s < e.onset + e.duration)]
        == (e.trial_type in ("scene", "house"))
        for e in events.itertuples()
        if e.onset > 155 and e.trial_type in ("scene", "house", "face", "body")
    ]
    accuracy = np.concatenate(blocks).mean()
    print(f"{training.stdout}Second half: {accuracy:.0%} of {sum(map(len, blocks))} volumes.")
    assert accuracy > 0.8
    assert [block.mean() > 0.5 for block in blocks] == [True] * 4


def test_a_planted_effort_is_followed_better_than_by_a_plain_mean(real):
    real("forrest-visual")
    found = effort.fidelity(effort.real_run("forrest-visual")[0], seed=7)
    ours, plain = found["edition 3"], found[effort.PLAIN_MEAN]
    print(found)
    assert ours["r by volume"] > max(0.9, plain["r by volume"] + 0.04)
    assert ours["r by block"] > plain["r by block"]
    assert ours["kept"] > 0.93
    assert ours["lag, s"] < 0.7
    assert ours["null"] < 0.02
    assert 0.7 < ours["error over SD"] < 1.4


@pytest.mark.parametrize("name", ["opennft-nf", "forrest-visual"])
def test_real_responses_keep_their_size_and_follow_their_task_better(real, name):
    real(name)
    amplitude, r, second_editions_r = effort.real_responses(name)
    assert amplitude > 0.75
    assert r > second_editions_r


def test_a_restless_head_is_not_rewarded(real):
    real("opennft-nf")
    still, events = effort.real_run("opennft-nf")
    restless = list(ShakenRun(still[:60], jumps_in(range(10, 60, 3), still[0].tr_s)).volumes())
    centres_mm = effort.Head(still, np.random.default_rng(0)).centres_mm
    # Jumps would be censored before feedback saw them.
    guarded, unguarded = (
        effort.sent(restless, events, centres_mm, "model.censor_jump_mm=0", *settings)[0]
        for settings in ((), ("rules.edition=2",))
    )
    print(np.mean(np.abs(guarded) > 3), np.mean(np.abs(unguarded) > 3), np.isnan(guarded).mean())
    assert np.mean(np.abs(guarded) > 3) < 0.01 < 0.05 < np.mean(np.abs(unguarded) > 3)
