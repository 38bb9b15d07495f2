"""Each stage beside python-rtspm and nilearn, on the same volumes in one run, on one thread."""

import tempfile
from pathlib import Path

import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from threadpoolctl import threadpool_limits

import rt
from benchmarks.common import (
    BLOCKS,
    SIZES,
    Stopwatch,
    moving_phantom,
    print_machine,
    print_table,
    prolonged,
)
from benchmarks.peers import Rtspm
from rt.config import InputSettings
from rt.formats import read_parts
from rt.geometry import Pose
from rt.preprocess.motion import MotionEstimator
from rt.preprocess.reslice import Reslicer
from rt.preprocess.smoothing import MaskedSmoother
from rt.preprocess.voxels import VoxelOrder
from sim_scanner.writers import WRITERS, Export

N_VOLUMES, N_TIMED = 80, 30
STUDIES = {"default": [], "OLS": ["model.noise=ols"], "CCA": ["model.method=cca"]}


def time_pipeline(volumes, overrides, watch, name):
    pipeline = rt.Pipeline(rt.load_settings(overrides=[BLOCKS, *overrides]))
    results = []
    for volume in volumes:
        with watch(f"{name} step"):
            results.append(pipeline.step(volume))
        if volume.index >= N_VOLUMES - N_TIMED - 5:
            with watch(f"{name} maps"):
                assert pipeline.maps()
    return pipeline, results


def time_stages(volumes, grid, mask, watch):
    estimator, reslice = MotionEstimator(volumes[0].voxels, grid), Reslicer(grid.shape)
    order = VoxelOrder(mask)
    smooth = MaskedSmoother(order, grid.voxel_mm, 5.0)
    movements = []
    with tempfile.TemporaryDirectory() as folder:
        for volume in volumes:
            (file,) = WRITERS["mosaic"](volume, Export(1, len(volumes), 2.0))
            Path(folder, "a.dcm").write_bytes(file.content)
            with watch("read"):
                list(read_parts(Path(folder, "a.dcm"), InputSettings()))
            with watch("estimate"):
                movements.append(estimator.update(volume.voxels).matrix(grid.centre_mm))
            with watch("reslice"):
                aligned = reslice(
                    volume.voxels, np.linalg.solve(grid.affine, movements[-1] @ grid.affine)
                )
            with watch("smooth"):
                smooth(order.gather(aligned))
    return movements


def time_peer(volumes, watch):
    peer, movements = Rtspm(volumes[0]), []
    for volume in volumes:
        with watch("peer estimate"):
            movements.append(peer.realign(volume))
        with watch("peer reslice"):
            aligned = peer.reslice()
        with watch("peer smooth"):
            peer.smooth(aligned)
    return movements


def mean_error_mm(movements, phantom, mask):
    points = np.vstack(
        [phantom.grid.to_world(np.argwhere(mask)[::20]).T, np.ones(len(np.argwhere(mask)[::20]))]
    )
    truths = [Pose(p[:3], p[3:]).matrix(phantom.grid.centre_mm) for p in phantom.true_motion]
    return float(
        np.mean(
            [
                np.linalg.norm((a - b) @ points, axis=0)
                for a, b in zip(movements[1:], truths[1:], strict=True)
            ]
        )
    )


def compare_with_rtspm(size):
    phantom, watch = moving_phantom(size, N_VOLUMES), Stopwatch()
    volumes = list(phantom.volumes())
    for name, overrides in STUDIES.items():
        mask = time_pipeline(volumes, overrides, watch, name)[0].mask
    ours, theirs = time_stages(volumes, phantom.grid, mask, watch), time_peer(volumes, watch)

    def ms(*names):
        return sum(watch.median_ms(name, N_TIMED) for name in names)

    whole_ms = ms("peer estimate", "peer reslice", "peer smooth")
    rows = [["read a mosaic", ms("read"), "", ""]]
    rows += [
        [s, ms(s), ms(f"peer {s}"), ms(f"peer {s}") / ms(s)]
        for s in ("estimate", "reslice", "smooth")
    ]
    for label, names, peer_ms in [
        ("step, default settings", ["default step"], whole_ms),
        ("step and maps, default settings", ["default step", "default maps"], whole_ms),
        ("step and maps, OLS", ["OLS step", "OLS maps"], whole_ms),
        ("step and maps, CCA", ["CCA step", "CCA maps"], ms("peer estimate", "peer reslice")),
    ]:
        rows.append([label, ms(*names), peer_ms, peer_ms / ms(*names)])
    rows.append(
        ["motion error, mm", *(mean_error_mm(m, phantom, mask) for m in (ours, theirs)), ""]
    )
    print_table([f"{size}, {mask.sum()} voxels", "rtfmri", "python-rtspm", "times faster"], rows)


def compare_with_nilearn():
    """At volume 500, with 12 regressors. Neither side preprocesses."""
    volumes, watch = list(moving_phantom("64x64x36", 40).volumes()), Stopwatch()
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "x.txt"), np.random.default_rng(0).normal(size=(500, 7)))
        overrides = [BLOCKS, "preprocess.motion=false", "preprocess.smooth_fwhm=0"]
        overrides += ["model.drift=polynomial", f"model.regressors={folder}/x.txt"]
        pipeline, data, design = rt.Pipeline(rt.load_settings(overrides=overrides)), [], []
    for volume in prolonged(volumes, 500):
        with watch("ours"):
            result = pipeline.step(volume)
            pipeline.maps()
        data.append(result.masked[1])
        design.append(list(result.design.values()))
    data, design = np.array(data, np.float64), np.array(design)
    for _ in range(3):
        with watch("nilearn"):
            compute_contrast(*run_glm(data, design, "ar1"), np.eye(12)[0], "t").z_score()
    ours_ms, theirs_ms = watch.median_ms("ours", 20), watch.median_ms("nilearn")
    header = ["64x64x36, volume 500", "rtfmri", "nilearn", "times faster"]
    print_table(header, [["AR(1) update and z map", ours_ms, theirs_ms, theirs_ms / ours_ms]])


if __name__ == "__main__":
    print_machine()
    with threadpool_limits(1):
        for size in SIZES:
            compare_with_rtspm(size)
        compare_with_nilearn()
