"""Each stage of a step, beside the least time that its memory traffic allows; and nilearn."""

import contextlib
import functools
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm

import rt
from benchmarks.common import BLOCKS, TWELVE_REGRESSORS, Stopwatch, print_table
from rt.acquire.formats.detect import read_parts
from rt.analyse.models.model import Model
from rt.analyse.preprocess import frame
from rt.analyse.preprocess.motion import MotionEstimator
from rt.analyse.preprocess.smoothing import MaskedSmoother
from rt.analyse.quality.monitor import QualityMonitor
from rt.study.config import InputSettings

_STAGES = {
    "estimate": (MotionEstimator, "update"),
    "reslice": (frame, "reslice"),
    "smooth": (MaskedSmoother, "__call__"),
    "model": (Model, "update"),
    "quality": (QualityMonitor, "update"),
}
_STUDIES = {
    "default": [],
    "AR(1)": ["model.noise=ar1", "inference.method=fdr"],
    "CCA": ["model.method=cca"],
}
_N_MAPS = 20


@functools.cache
def bytes_per_ms():
    """Read and written, by one core copying arrays too large for any cache."""
    (source, target), watch = np.ones((2, 2**25)), Stopwatch()
    for _ in range(5):
        with watch("copy"):
            np.copyto(target, source)
    return 2 * source.nbytes / min(watch.times_ms["copy"])


def time_stages(scan):
    watch = Stopwatch()
    with tempfile.TemporaryDirectory() as folder:
        for name, content in scan.files:
            Path(folder, name).write_bytes(content)
            with watch("read"):
                list(read_parts(Path(folder, name), InputSettings()))
    with contextlib.ExitStack() as timed:
        for name, (owner, method) in _STAGES.items():
            timed.enter_context(
                mock.patch.object(owner, method, watch(name)(getattr(owner, method)))
            )
        pipeline, _ = _analyse(scan, TWELVE_REGRESSORS, watch, "OLS")
    for name, overrides in _STUDIES.items():
        _analyse(scan, overrides, watch, name)

    # Each stage must at least read its input and write its output, and the model its sums too.
    volume, masked = scan.volumes[0].voxels.nbytes, 4 * int(pipeline.mask.sum())
    traffic = {"read": len(scan.files[0][1]) + volume, "estimate": volume, "reslice": 2 * volume}
    traffic |= {
        "smooth": 2 * masked,
        "model": (1 + 4 * 13) * masked,
        "quality": (1 + 4 * 3) * masked,
    }
    traffic["step, OLS"] = sum(traffic.values()) - traffic["read"]
    rows = [[name, watch.summary(name), size / bytes_per_ms()] for name, size in traffic.items()]
    rows += [[name, watch.summary(name), ""] for name in watch.times_ms if name not in traffic]
    print_table(["stage", "ms", f"floor at {bytes_per_ms() / 1e6:.0f} GB/s"], rows)


def compare_with_nilearn(scan):
    """The z map at the last volume, with 12 regressors. Preprocessing is not counted."""
    rows = []
    for noise in ("ols", "ar1"):
        watch, study = Stopwatch(), [f"model.noise={noise}", "model.slice_timing=off"]
        with mock.patch.object(Model, "update", watch("update")(Model.update)):
            pipeline, results = _analyse(scan, [*TWELVE_REGRESSORS, *study], watch, noise)
        data = np.array([result.masked[1] for result in results], np.float64)
        design = np.array([list(result.design.values()) for result in results])
        for _ in range(3):
            with watch("nilearn"):
                z = compute_contrast(*run_glm(data, design, noise), np.eye(12)[0], "t").z_score()
        ours_ms = watch.median_ms("update") + watch.median_ms(f"maps, {noise}")
        theirs_ms, ours_z = watch.median_ms("nilearn"), pipeline.maps()["task"].vector("z")
        rows.append([noise, ours_ms, theirs_ms, theirs_ms / ours_ms, np.abs(z - ours_z).mean()])
    header = [f"z map at volume {len(data)}", "rtfmri, ms", "nilearn, ms", "ratio"]
    print_table([*header, "mean difference in z"], rows)


def _analyse(scan, overrides, watch, name):
    pipeline, results = rt.Pipeline(rt.load_settings(overrides=[BLOCKS, *overrides])), []
    for volume in scan.volumes:
        with watch(f"step, {name}"):
            results.append(pipeline.step(volume))
        if volume.index >= len(scan.volumes) - _N_MAPS:
            with watch(f"maps, {name}"):
                assert pipeline.maps()
    return pipeline, results
