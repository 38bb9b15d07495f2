import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_fixed_effects
from scipy import stats

import rt
from sim_scanner import Phantom
from tests.support.anatomy import HEAD, centre_mm, fit
from tests.support.batch import UNTOUCHED, ar1_noise
from tests.support.feedback import expected_response
from tests.support.images import as_volumes, save_run, settings_with
from tests.support.live import rtfmri

pytestmark = pytest.mark.slow

N, SHAPE, SPOT = 60, (14, 14, 10), np.s_[4:8, 4:8, 3:6]
STUDY = (*UNTOUCHED, 'model.blocks={order=["rest", "on"], duration_s=20}', "output.report=false")


def run_with(folder, percent, seed):
    data = ar1_noise(SHAPE, N, seed=seed, sigma_voxels=0.8)
    data[SPOT] += 10 * percent * expected_response([20, 60, 100], 20, N)
    folder.mkdir(exist_ok=True)
    return rt.replay(save_run(folder / "b.nii", as_volumes(data)), folder, settings_with(*STUDY))[0]


@pytest.fixture(scope="module")
def people(tmp_path_factory):
    """Ten with an effect of about 4%, and ten with none."""
    folder, sizes = tmp_path_factory.mktemp("people"), np.random.default_rng(0).normal(4, 0.5, 10)
    return [run_with(folder / str(n), size, n) for n, size in enumerate([*sizes, *[0] * 10])]


def group(out, *arguments):
    outcome = rtfmri("group", "--out", out, *arguments)
    assert (outcome.returncode, outcome.stderr) == (0, "")
    return {path.name.split("_")[-1][:-7]: nib.load(path) for path in (out / "maps").iterdir()}


def percents(runs):
    return np.array([run.map("on", "percent").get_fdata() for run in runs])


def test_a_group_recovers_its_effect(people, tmp_path):
    folders = [run.folder for run in people[:10]]
    maps = group(
        tmp_path / "g", *folders, "--native", "--method", "fwe", "--region", "spot=16.5,16.5,12,5"
    )
    np.testing.assert_allclose(
        maps["t"].get_fdata(), stats.ttest_1samp(percents(people[:10]), 0)[0], atol=1e-3
    )
    found = maps["thresholded"].get_fdata() != 0
    assert found[SPOT].sum() == found.sum() > 0.9 * found[SPOT].size
    means = pd.read_csv(tmp_path / "g" / "regions.tsv", sep="\t")
    assert (len(means), means.spot.mean()) == (10, pytest.approx(4, rel=0.1))
    report = (tmp_path / "g" / "report.html").read_text("utf-8")
    assert f"<td>{stats.ttest_1samp(means.spot, 0)[0]:.2f}</td>" in report


@pytest.mark.parametrize("method", ["fdr", "cluster"])
def test_a_group_with_no_effect_stays_empty(people, tmp_path, method):
    maps = group(
        tmp_path / "g", *(run.folder for run in people[10:]), "--native", "--method", method
    )
    assert not maps["thresholded"].get_fdata().any()


@pytest.mark.parametrize(
    ("option", "test"), [((), stats.ttest_ind), (("--paired",), stats.ttest_rel)]
)
def test_two_groups_match_scipy(people, tmp_path, option, test):
    versus = [word for run in people[10:15] for word in ("--versus", run.folder)]
    maps = group(tmp_path / "g", *(run.folder for run in people[:5]), *versus, "--native", *option)
    first, second = percents(people[:5]), percents(people[10:15])
    np.testing.assert_allclose(maps["t"].get_fdata(), test(first, second)[0], atol=1e-3)
    np.testing.assert_allclose(maps["effect"].get_fdata(), (first - second).mean(axis=0), atol=1e-4)


def test_one_subjects_runs_combine_as_in_nilearn(tmp_path):
    """The same first volume makes them the same head in the same place."""
    first = as_volumes(ar1_noise(SHAPE, 1))[0]
    for seed in (1, 2):
        volumes = [first, *as_volumes(ar1_noise(SHAPE, N, seed=seed))[1:]]
        rt.replay(save_run(tmp_path / "b.nii", volumes), tmp_path / "one", settings_with(*STUDY))
    runs = [rt.open_run(folder) for folder in sorted((tmp_path / "one").iterdir())]
    sizes = [run.map("on", "percent") for run in runs]
    variances = [
        nib.Nifti1Image((s.get_fdata() / r.map("on", "t").get_fdata()) ** 2, s.affine)
        for s, r in zip(sizes, runs, strict=True)
    ]
    mask = nib.Nifti1Image(np.ones(SHAPE), first.affine)
    expected = compute_fixed_effects(sizes, variances, mask, precision_weighted=True)[2]
    np.testing.assert_allclose(
        group(tmp_path / "g", tmp_path / "one")["t"].get_fdata(), expected.get_fdata(), atol=1e-3
    )


def test_heads_in_different_places_meet_in_mni_space(tmp_path):
    (tmp_path / "fit.npz").write_bytes(fit().to_bytes())
    folders = []
    for seed in range(3):
        phantom = Phantom(36, **HEAD, seed=seed)
        phantom.write_events(tmp_path / "e.tsv")
        shift = nib.affines.from_matvec(np.eye(3), [20 * seed, 0, -10 * seed])
        volumes = [replace(v, affine=shift @ v.affine) for v in phantom.volumes()]
        study = (
            f"anatomy.fit={tmp_path / 'fit.npz'}",
            "contrasts.hand=left_hand",
            "model.confounds=[]",  # six wandering regressors would absorb the run's only block
            "output.report=false",
        )
        rt.replay(
            save_run(tmp_path / "b.nii", volumes),
            tmp_path / str(seed),
            settings_with(*study, events=tmp_path / "e.tsv"),
        )
        folders.append(tmp_path / str(seed))
    z = group(tmp_path / "f", *folders, "--fixed", "--method", "fwe")["thresholded"]
    assert np.linalg.norm(centre_mm(z.get_fdata(), z.affine) - [38, -22, 54]) < 3
    group(
        tmp_path / "g", *folders, "--region", "hand=38,-22,54,6", "--region", "other=-38,-22,54,6"
    )
    means = pd.read_csv(tmp_path / "g" / "regions.tsv", sep="\t")
    assert (means.hand.min() > 2, means.other.abs().max() < 1) == (True, True)
    assert json.loads((tmp_path / "g" / "group.json").read_text("utf-8"))["space"] == "mni"


@pytest.mark.parametrize(
    ("numbers", "options", "message"),
    [
        ((0, 1), (), "has no fit to MNI space"),
        ((0, 0), ("--native",), "given twice"),
        ((0, 1), ("--native", "--contrast", "off"), 'no map of "off"'),
        ((0, 1), ("--native", "--paired"), "needs a --versus"),
    ],
)
def test_mistakes_get_one_line(people, tmp_path, numbers, options, message):
    outcome = rtfmri("group", *(people[n].folder for n in numbers), *options, cwd=tmp_path)
    assert (outcome.returncode, outcome.stderr.count("\n"), message in outcome.stderr) == (
        2,
        1,
        True,
    )


@pytest.mark.parametrize("place", [0, 1])
def test_a_run_with_no_left_or_right_is_refused_with_advice_that_suits_a_run(tmp_path, place):
    folders = [run_with(tmp_path, 4, 0).folder]
    image = nib.load(tmp_path / "b.nii")
    bare = nib.Nifti1Image(image.get_fdata(), None)
    bare.header.set_zooms(image.header.get_zooms())
    nib.save(bare, tmp_path / "bare.nii")
    (run,) = rt.replay(tmp_path / "bare.nii", tmp_path, settings_with(*STUDY, "input.tr=2"))
    folders.insert(place, run.folder)
    for command in (("group", *folders, "--native"), ("roi", run.folder, "--out", "roi.nii.gz")):
        outcome = rtfmri(*command, cwd=tmp_path)
        assert outcome.returncode == 2
        assert f"{run.folder} does not say how it is oriented" in outcome.stderr
        assert "input.geometry" in outcome.stderr
