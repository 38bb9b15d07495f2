"""The combination of real echoes: its gain over the first echo, and its agreement with tedana.

python -m benchmarks.echoes

The comparison needs tedana's `t2smap` on the PATH.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import rt
from rt.core.echoes import echo_weights
from tests.support.echoes import SAMPLE_TIMES_S
from tests.support.real_data import unpacked

TIMES_S = np.array(SAMPLE_TIMES_S)


def main() -> None:
    source = unpacked("more-samples") / "multi-echo"
    overrides = [f"input.echo_times_s={list(SAMPLE_TIMES_S)}", "preprocess.motion=false"]
    with tempfile.TemporaryDirectory() as folder:
        (run,) = rt.replay(source, folder, rt.load_settings(overrides=overrides))
        is_steady = np.array([row["status"] == "ok" for row in run.volumes])
        echoes = np.array([[echo.voxels for echo in v.echoes] for v in run.received()])[is_steady]
        combined, brain = np.array(list(run.images()))[is_steady], run.image("mask") > 0
        print_gain(echoes, combined, brain & (echoes > 0).all(axis=(0, 1)))
        if shutil.which("t2smap"):
            print_agreement(run, echoes, combined)


def print_gain(echoes, combined, brain) -> None:
    """A small fall in R2* raises each echo in proportion to its signal and its echo time."""
    steady = np.median(echoes, axis=0)
    weights, contrasts = echo_weights(steady, TIMES_S), TIMES_S[:, None, None, None] * steady
    gain = (weights * contrasts).sum(axis=0)[brain] / contrasts[0][brain]
    thermal = gain / np.linalg.norm(weights, axis=0)[brain]
    measured = gain * (echoes[:, 0].std(axis=0) / combined.std(axis=0).clip(1e-6))[brain]
    print(f"Median gain in contrast-to-noise over the first echo, in {brain.sum()} voxels:")
    print(f"  {np.median(thermal):.2f} for noise that is equal and independent in each echo")
    print(f"  {np.median(measured):.2f} for the noise of the {len(echoes)} steady volumes")


def print_agreement(run, echoes, combined) -> None:
    files = [run.folder / f"steady-{k}.nii" for k in range(len(TIMES_S))]
    for k, file in enumerate(files):
        nib.save(nib.Nifti1Image(np.moveaxis(echoes[:, k], 0, 3), run.affine), file)
    out: Path = run.folder / "tedana"
    options = ["--mask", run.folder / "mask.nii.gz", "--out-dir", out]
    command = ["t2smap", "-d", *files, "-e", *SAMPLE_TIMES_S, *options]
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    theirs = np.moveaxis(nib.load(out / "desc-optcom_bold.nii.gz").get_fdata(), 3, 0)
    # It leaves out the echoes that it finds too dim.
    both = nib.load(out / "desc-adaptiveGoodSignal_mask.nii.gz").get_fdata() == len(TIMES_S)
    percent = 100 * np.abs(combined[:, both] / theirs[:, both] - 1)
    median, high = np.percentile(percent, [50, 95])
    print(f"Difference from tedana, in the {both.sum()} voxels where it uses every echo:")
    print(f"  {median:.3f}% in the median, and {high:.2f}% at the 95th percentile")


if __name__ == "__main__":
    main()
