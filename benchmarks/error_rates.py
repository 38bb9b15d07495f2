"""False positives on simulated and real noise, and how much of thin shapes each method finds."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import BLOCKS, print_table
from benchmarks.null_designs import made_up_events, nilearn_z, preprocess, rtfmri_z
from tests.support.batch import ar1_noise, plain_pipeline
from tests.support.images import as_volumes
from tests.support.real_data import unpacked
from tests.support.shapes import KINDS, SHAPE, block_response, found, thin_shapes

Z_OF_ONE_IN_A_THOUSAND = 3.0902
N_DESIGNS = 60
CCA = "model.method=cca"


def z_maps(data, looks, *overrides):
    pipeline = plain_pipeline(BLOCKS, *overrides)
    for volume in as_volumes(data):
        pipeline.step(volume)
        if volume.index + 1 in looks:
            yield pipeline.maps()["task"]["z"]


def simulated_noise():
    methods = {
        "GLM, 5 mm": ["preprocess.smooth_fwhm=5"],
        "CCA": [CCA],
        "CCA, harmonics": [CCA, "model.cca_temporal=harmonics"],
    }
    looks, rows = (30, 60, 120, 200), []
    for name, overrides in methods.items():
        for rho in (0.0, 0.25, 0.5):
            runs = [
                list(z_maps(ar1_noise(SHAPE, 200, rho, seed), looks, *overrides))
                for seed in range(4)
            ]
            rates = (np.array(runs) > Z_OF_ONE_IN_A_THOUSAND).mean(axis=(0, 2, 3, 4))
            rows.append([name, f"{rho:g}", *(f"{rate:.4f}" for rate in rates)])
    print_table(["p < 0.001", "rho", *(f"{n} volumes" for n in looks)], rows)


def real_noise():
    image, tr_s = nib.load(unpacked("philips-rest") / "bold.nii.gz"), 1.25923
    smoothed, unsmoothed = (
        preprocess(image, tr_s),
        preprocess(image, tr_s, "preprocess.smooth_fwhm=0"),
    )
    with tempfile.TemporaryDirectory() as folder:
        methods = {
            "rtfmri GLM": lambda events: rtfmri_z(smoothed, events, Path(folder)),
            "nilearn AR(1)": lambda events: nilearn_z(smoothed, events),
            "rtfmri CCA": lambda events: rtfmri_z(unsmoothed, events, Path(folder), CCA),
        }
        rows = []
        for name, fit in methods.items():
            designs = (made_up_events(seed, 75 * tr_s) for seed in range(N_DESIGNS))
            rates = np.array([(fit(events) > Z_OF_ONE_IN_A_THOUSAND).mean() for events in designs])
            rows.append([name, *(f"{r.mean():.4f}" for r in (rates[::2], rates[1::2], rates))])
    print_table(["p < 0.001 at rest", "block designs", "event designs", "all"], rows)


def thin_activation():
    labels, rows = thin_shapes(), []
    signal = 10 * (labels > 0)[..., None] * block_response(120, 2, 20)
    methods = {f"GLM, {mm} mm": f"preprocess.smooth_fwhm={mm}" for mm in (0, 4, 8)} | {"CCA": CCA}
    for name, override in methods.items():
        shares = {}
        for percent in (0.5, 0.8, 1.1):
            runs = (ar1_noise(SHAPE, 120, seed=seed) + percent * signal for seed in range(4))
            shares[percent] = np.mean(
                [found(next(z_maps(data, [120], override)), labels) for data in runs], 0
            )
        by_kind = [shares[0.8][labels == kind].mean() for kind in (1, 2, 3)]
        rows.append(
            [
                name,
                *(f"{x:.2f}" for x in (*(s[labels > 0].mean() for s in shares.values()), *by_kind)),
            ]
        )
    print_table(
        ["share found", "0.5%", "0.8%", "1.1%", *(f"{kind}s at 0.8%" for kind in KINDS)], rows
    )


if __name__ == "__main__":
    simulated_noise()
    thin_activation()
    real_noise()
