"""Decoders' probabilities: calibrated from edition 3 on, and as they were before it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from rt.derive.calibration import calibrate
from rt.derive.examples import gather_examples
from rt.derive.made import look_up
from rt.engine.session.maker import Maker, Source
from rt.study.config import TrainingSettings
from rt.study.config.editions import RulesSettings
from rt.study.feedback.decoder import read_decoder
from tests.support.decoding import figures, held_out, real_runs
from tests.support.live import rtfmri
from tests.support.real_data import EDITION_2

LOCALISER = EDITION_2 / "P01/run-01"
OLD, NEW = RulesSettings(edition=2), RulesSettings(edition=3)


def scores_of(log_odds):
    return np.outer(log_odds, [-0.5, 0.5])


@pytest.mark.parametrize("n_rare", [7000, 1000])
def test_the_true_log_odds_are_recovered_from_overconfident_and_biased_scores(n_rare):
    """Of unit normals about -1 and 1, with equal priors, the log odds at x are 2 x."""
    labels = np.repeat([0, 1], [7000, n_rare])
    x = np.random.default_rng(0).normal(2 * labels - 1)
    bias = 3 * np.log(n_rare / 7000)
    gain, offsets = calibrate(scores_of(10 * x + bias), labels, np.arange(len(x)))
    assert 10 * gain == pytest.approx(2, abs=0.1)
    assert gain * bias + offsets[1] - offsets[0] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("n_blocks", [10, 48])
def test_a_faultless_record_gives_the_rule_of_succession_however_long_its_blocks(n_blocks):
    blocks = np.repeat(np.arange(2 * n_blocks), 50)
    scores = scores_of(np.where(blocks % 2, 8.0, -8.0))
    gain, offsets = calibrate(scores, blocks % 2, blocks)
    sure = special.softmax(gain * scores + offsets, axis=1).max()
    assert sure == pytest.approx((n_blocks + 1) / (n_blocks + 2), abs=0.025)


def test_scores_that_know_nothing_are_flattened_and_never_turned_round():
    labels = np.arange(200) % 2
    for log_odds in (np.random.default_rng(0).normal(0, 8, 200), 8 - 16.0 * labels):
        gain, _ = calibrate(scores_of(log_odds), labels, np.arange(200))
        assert gain > 0 and np.abs(special.expit(gain * log_odds) - 0.5).mean() < 0.1


def assert_same(decoder, released):
    assert np.array_equal(decoder.voxels, released.voxels)
    assert (decoder.preparation, decoder.accuracy) == (released.preparation, released.accuracy)
    for name in ("weights", "intercepts", "patterns"):
        theirs = getattr(released, name)
        np.testing.assert_allclose(getattr(decoder, name), theirs, atol=2e-3 * np.abs(theirs).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decoder", "trial_decoder"])
def test_a_session_trains_as_its_study_s_edition_says(name, tmp_path):
    (path,) = EDITION_2.glob(f"P01/made/{name}-*.npz")
    recipe = TrainingSettings(from_run="localiser", voxels=40, trials=name == "trial_decoder")
    maker, sources = Maker(), (Source(LOCALISER, 48),)
    old, new = (maker.start(name, recipe, each, sources, tmp_path).result() for each in (OLD, NEW))
    maker.close()
    assert_same(read_decoder(old.path), released := read_decoder(path))
    # So a session under way finds the file that it has, and does not train again.
    assert (old.path.name, old.description) == (path.name, look_up(path).description)
    assert new.path != old.path and new.description.endswith("calibrated probabilities")
    assert np.abs(read_decoder(new.path).weights).sum() < 0.6 * np.abs(released.weights).sum()


@pytest.mark.slow
def test_the_command_trains_as_the_runs_were_analysed_unless_it_is_told(tmp_path):
    def trained(*options):
        out = ("--voxels", 40, "--out", tmp_path / "d.npz", "--force")
        return rtfmri("train", LOCALISER, *out, *options)

    assert "not calibrated, as in edition 2" in trained().stdout
    released = read_decoder(next(EDITION_2.glob("P01/made/decoder-*.npz")))
    assert_same(read_decoder(tmp_path / "d.npz"), released)
    assert "Probabilities are calibrated." in trained("--edition", 3).stdout
    refused = trained("--edition", 99)
    assert refused.returncode == 2 and "edition = 99 should be" in refused.stderr


def compared(runs, recipe, measure):
    """Print and return the mean of the figures that `measure` gives, in editions 2 and 3."""
    both = [measure(gather_examples(runs, recipe, rules=rules)) for rules in (OLD, NEW)]
    means = [pd.DataFrame(each).mean() for each in both]
    print(pd.DataFrame(means, ["edition 2", "edition 3"]).round(3))
    return means


@pytest.mark.slow
@pytest.mark.parametrize("trials", [False, True])
def test_values_grade_in_runs_that_were_left_out(real, tmp_path, trials):
    recipe = TrainingSettings(
        from_run="r", classes=["living", "non_living", "gaussian"], trials=trials
    )
    runs = real_runs(real("objects-3runs"), tmp_path)
    old, new = compared(runs, recipe, lambda examples: [figures(*held_out(examples, range(3)))])
    assert new.extreme < 0.5 * old.extreme
    assert new.accuracy > old.accuracy - 0.02
    assert new.log_loss < old.log_loss + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("trials", [False, True])
def test_one_class_against_seven_is_found_as_often_as_the_seven(real, tmp_path, trials):
    def each_against_the_rest(examples):
        for label in range(8):
            labels = (examples.labels != label).astype(int)
            two = replace(examples, classes=["one", "rest"], labels=labels)
            yield figures(*held_out(two, [range(6, 12)]))

    runs, recipe = (
        real_runs(real("haxby-1slice"), tmp_path),
        TrainingSettings(from_run="r", trials=trials),
    )
    old, new = compared(runs, recipe, each_against_the_rest)
    assert new.recall > old.recall + 0.1
    assert new.recall == pytest.approx(new.accuracy, abs=0.05)
    assert new.accuracy > old.accuracy and new.log_loss < old.log_loss
