"""Decoders of volumes and trials, on real runs."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import signal as filters
from scipy import stats
from sklearn.feature_selection import SelectKBest, f_classif
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rt
from rt.analyse.pipeline.settled import settled
from rt.core.errors import RtfmriError, SettingsError
from rt.derive.chance import permutation_p
from rt.derive.examples import SIGNAL, Probe, gather_examples
from rt.derive.folds import Chooser
from rt.derive.selection import replayed
from rt.derive.training import train
from rt.study.config import TrainingSettings
from rt.study.feedback.decoder import Preparation, read_decoder
from tests.support.feedback import signal
from tests.support.images import save_run, settings_with
from tests.support.live import rtfmri
from tests.support.real_runs import HAXBY_LEAD_S
from tests.support.sessions import task_volumes

TWO = 'model.blocks={order=["on", "rest", "off", "rest"], duration_s=[6, 10, 6, 10], start_s=10}'


def recipe(**keys):
    return TrainingSettings(from_run="r", **keys)


def shuffled(examples, seed):
    """Whole blocks swap their labels within each run."""
    labels, random = examples.labels.copy(), np.random.default_rng(seed)
    for own in examples.runs == np.unique(examples.runs)[:, None]:
        _, first, block_of = np.unique(examples.blocks[own], True, True)
        labels[own] = random.permutation(labels[own][first])[block_of]
    return replace(examples, labels=labels)


@pytest.fixture(scope="module")
def phantoms(tmp_path_factory):
    """Two runs, with the head elsewhere in the second. Only "on" has a response."""
    folder, runs = tmp_path_factory.mktemp("phantoms"), []
    for seed in (0, 1):
        volumes = task_volumes(seed, (10, 42, 74), 54, 6)
        moved = [
            replace(v, affine=v.affine + np.pad([[1.0 * seed]], ((0, 3), (3, 0)))) for v in volumes
        ]
        moved = [replace(v, voxels=np.roll(v.voxels, seed, axis=1)) for v in moved]
        runs += rt.replay(
            save_run(folder / f"{seed}.nii", moved),
            folder,
            settings_with(TWO, "output.report=false"),
        )
    return runs


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"classes": ["on", "rest"]},
        {"trials": True},
        {"trials": True, "regress": "global", "despike": True},
    ],
)
@pytest.mark.slow
def test_live_features_are_the_training_features_bit_for_bit(phantoms, tmp_path, keys):
    examples = gather_examples(phantoms, recipe(**({"classes": ["on", "off"]} | keys)))
    decoder = train(examples, 40).decoder
    (tmp_path / "d.npz").write_bytes(decoder.to_bytes())
    own = {"delivery": "trial"} if "trials" in keys else {}
    own |= {"regress": "global", "despike": "true"} if "regress" in keys else {}
    settings = settings_with(TWO, *signal(kind="decoder", decoder=tmp_path / "d.npz", **own))
    chosen = (np.cumsum(examples.probe.mask).reshape(examples.probe.mask.shape) - 1)[
        tuple(decoder.voxels.T)
    ]
    for number, run in enumerate(phantoms):
        pipeline = rt.Pipeline(settings)
        results = list(settled(pipeline, replayed(run, pipeline)))
        given = [each.features for result in results for each in (result, *result.trials)]
        live = {features["s"].tobytes() for features in given if features}
        taught = {row.tobytes() for row in examples.features[examples.runs == number][:, chosen]}
        assert len(taught) >= 5
        assert taught <= live


@pytest.mark.slow
def test_a_decoder_of_trials_needs_its_own_delivery_and_wait(phantoms, tmp_path):
    training = rtfmri(
        "train",
        *(run.folder for run in phantoms),
        "--trials",
        "--wait",
        6,
        "--out",
        tmp_path / "d.npz",
    )
    assert "on: 6 trials, " in training.stdout
    assert read_decoder(tmp_path / "d.npz").accuracy > 0.8
    assert "Permutation p = " in training.stdout
    keys = signal(kind="decoder", decoder=tmp_path / "d.npz", target="on")
    with pytest.raises(SettingsError, match='Set delivery = "trial"'):
        rt.Pipeline(settings_with(*keys))
    with pytest.raises(SettingsError, match=r"trials\.wait_s = 6\. Use the same"):
        rt.Pipeline(settings_with(*keys, *signal(delivery="trial")))
    settings = settings_with(
        TWO, *keys, *signal(delivery="trial", regress="global"), "trials.wait_s=6"
    )
    (run,) = rt.replay(phantoms[1].folder, tmp_path, settings)
    assert "decoder_differs" in [alarm.code for alarm in run.alarms]
    peak_mm = nib.affines.apply_affine(
        run.affine, np.unravel_index(run.patterns["s"].argmax(), run.shape)
    )
    assert peak_mm[1] < -60  # where the phantom responds
    assert "What the decoder of s responds to" in (run.folder / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_saved_patterns_are_the_features_and_weights_fitted_to_them_can_be_brought(
    phantoms, tmp_path
):
    assert rtfmri("trials", phantoms[0].folder, "--out", tmp_path / "p.nii.gz").returncode == 0
    image, table = nib.load(tmp_path / "p.nii.gz"), pd.read_csv(tmp_path / "p.tsv", sep="\t")
    examples = gather_examples(phantoms[:1], recipe(trials=True))
    patterns = image.get_fdata(dtype=np.float32)[examples.probe.mask].T
    np.testing.assert_array_equal(patterns, examples.features)
    theirs = LogisticRegression(C=0.01).fit(patterns, table.trial_type == "on")
    weights = np.zeros(image.shape[:3], np.float32)
    weights[examples.probe.mask] = theirs.coef_[0]
    nib.save(nib.Nifti1Image(weights, image.affine), tmp_path / "w.nii")
    keys = signal(
        kind="decoder", decoder=tmp_path / "w.nii", intercept=theirs.intercept_[0], delivery="trial"
    )
    (run,) = rt.replay(
        phantoms[0].folder, tmp_path, settings_with(TWO, *keys, "output.report=false")
    )
    assert [run.trials[number]["s"] for number in table.trial] == pytest.approx(
        theirs.predict_proba(patterns)[:, 1], abs=1e-4
    )
    (tmp_path / "w.nii").unlink()
    assert rt.replay(run.folder, tmp_path)[0].trials == run.trials


@pytest.mark.slow
def test_a_voxel_that_only_cancels_noise_has_a_weight_but_no_pattern(phantoms):
    examples = gather_examples(phantoms[:1], recipe(trials=True))
    random, labels = np.random.default_rng(0), np.arange(400) % 2
    features = np.zeros((400, examples.features.shape[1]), np.float32)
    features[:, 1] = random.normal(0, 2, 400)
    features[:, 0] = 2 * labels + features[:, 1] + random.normal(0, 0.5, 400)
    made = replace(
        examples,
        features=features,
        labels=labels,
        runs=np.arange(400) // 100,
        blocks=np.arange(400),
    )
    decoder = train(made, 2).decoder
    assert decoder.weights[1, 1] < -0.7 * decoder.weights[1, 0]
    carrier, canceller = decoder.patterns[1][examples.probe.mask][:2]
    assert abs(canceller) < 0.3 * carrier


@pytest.mark.slow
def test_a_run_that_cannot_be_aligned_is_refused_with_the_cause(phantoms):
    probe = Probe.of(phantoms[0], Preparation())
    noise = np.random.default_rng(0).random(probe.mask.shape, np.float32)
    decoder = replace(probe.decoder, reference=replace(probe.reference, voxels=noise))
    with pytest.raises(RtfmriError, match=r"^run-02 cannot be used: .*align.*[^.]\.$"):
        list(replace(probe, decoder=decoder).results(phantoms[1]))


@pytest.mark.slow
def test_a_run_is_used_if_only_its_damaged_first_volume_cannot_be_aligned(phantoms, tmp_path):
    first, *rest = task_volumes(1, (10, 42, 74), 54, 6)[:12]
    noise = np.random.default_rng(0).permutation(first.voxels.ravel()).reshape(first.shape)
    path = save_run(tmp_path / "b.nii", [replace(first, voxels=noise), *rest])
    (run,) = rt.replay(path, tmp_path, settings_with(TWO, "output.report=false"))
    results = [result for result, _ in Probe.of(phantoms[0], Preparation()).results(run)]
    assert [SIGNAL in result.features for result in results] == [False] + [True] * 11


def test_voxels_are_chosen_as_by_scikit_learn():
    features, labels = (
        np.random.default_rng(0).normal(5, 1, (31, 200)).astype("f4"),
        np.arange(31) % 3,
    )
    theirs = SelectKBest(f_classif, k=20).fit(features, labels).get_support(indices=True)
    assert Chooser(features, 20).best(labels).tolist() == theirs.tolist()


@pytest.mark.slow
def test_the_permutation_test_holds_its_level_though_a_blocks_volumes_are_alike():
    blocks, p = np.repeat(np.arange(24), 4), []
    for random in map(np.random.default_rng, range(60)):
        features = (random.normal(size=(24, 60))[blocks] + random.normal(0, 0.2, (96, 60))).astype(
            "f4"
        )
        p.append(permutation_p(features, blocks % 2, blocks, blocks // 12, 10))
    assert np.mean(np.array(p) <= 0.05) <= 0.1
    assert 0.4 < np.mean(p) < 0.7


@pytest.mark.slow
def test_living_and_other_things_are_named_live_in_a_run_that_was_left_out(real, tmp_path):
    data, is_right = real("objects-3runs"), []

    def scanned(k, *keys):
        settings = settings_with(
            "output.report=false",
            "inference.method=fdr",
            *keys,
            events=data / f"run-{k}_events.tsv",
        )
        return rt.replay(data / f"run-{k}_bold.nii", tmp_path, settings)[0]

    runs, both = (
        [scanned(k) for k in (1, 2, 3)],
        recipe(classes=["living", "non_living"], trials=True),
    )
    for k, run in enumerate(runs, start=1):
        examples = gather_examples([other for other in runs if other is not run], both)
        (tmp_path / "d.npz").write_bytes(train(examples, 500).decoder.to_bytes())
        trials = scanned(
            k, *signal(kind="decoder", decoder=tmp_path / "d.npz", delivery="trial")
        ).trials
        is_right += [
            (t["s"] > 0.5) == (t["trial_type"] == "living")
            for t in trials
            if t["trial_type"] != "gaussian"
        ]
    examples = gather_examples(runs, both)
    by_chance = [train(shuffled(examples, seed), 500) for seed in range(4)]
    print(np.mean(is_right), [(each.decoder.accuracy, each.p) for each in by_chance])
    assert len(is_right) == 42
    assert np.mean(is_right) >= 0.85
    assert np.mean([each.decoder.accuracy for each in by_chance]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_eight_classes_are_decoded_nearly_as_well_as_offline(real, tmp_path):
    data, runs, offline = real("haxby-1slice"), [], []
    for k in range(1, 13):
        events = pd.read_csv(data / f"events_run{k:02d}.tsv", sep="\t")
        events.assign(onset=events.onset - HAXBY_LEAD_S).to_csv(
            tmp_path / "e.tsv", sep="\t", index=False
        )
        keys = ("output.report=false", "output.save_preprocessed=true", "inference.method=fdr")
        (run,) = rt.replay(
            data / f"run{k:02d}_1slice.nii.gz",
            tmp_path,
            settings_with(*keys, events=tmp_path / "e.tsv"),
        )
        runs.append(run)
        whole = np.array(list(run.images("preproc")))[:, runs[0].image("mask") > 0] + np.float64(0)
        scores, times_s = (
            np.nan_to_num(stats.zscore(filters.detrend(whole, axis=0))),
            2.5 * np.arange(121),
        )
        offline += [
            (scores[(times_s >= e.onset) & (times_s < e.onset + e.duration)], e.trial_type, k)
            for e in events.itertuples()
        ]
    model = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, max_iter=1000))
    for is_by_trial in (True, False):
        rows = [
            (row, name, k)
            for block, name, k in offline
            for row in ([block.mean(axis=0)] if is_by_trial else block)
        ]
        features, names, numbers = map(np.array, zip(*rows, strict=True))
        theirs = cross_val_score(
            model, features, names, groups=numbers, cv=LeaveOneGroupOut()
        ).mean()
        examples = gather_examples(runs, recipe(trials=is_by_trial))
        ours, by_chance = train(examples, 500), train(shuffled(examples, 0), 500)
        print(theirs, ours.decoder.accuracy, by_chance.decoder.accuracy, by_chance.p)
        assert (ours.held_out, ours.confusion.shape, ours.p) == ("run", (8, 8), 0.005)
        # A trial has its later rest for a baseline too, where a single volume has not.
        assert ours.decoder.accuracy >= theirs - (0.05 if is_by_trial else 0.07)
        assert by_chance.decoder.accuracy == pytest.approx(1 / 8, abs=0.07)
