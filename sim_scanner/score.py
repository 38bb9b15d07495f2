"""How well a run found the simulator's ground truth."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from rt.acquire.sources.files import TRUTH_FOLDER
from rt.core.arrays import Booleans, Floats
from rt.core.errors import SettingsError
from rt.core.geometry import MOTION_COLUMNS, Grid, Pose
from rt.deliver.record.reader import RecordedRun
from rt.deliver.record.study import study_of
from rt.deliver.record.tables import read_rows
from rt.study.userfiles.images import read_image
from sim_scanner.truth import MAP_ENDING, MOTION_FILE

_MARGIN_FWHMS = 1.5


def score_run(run: RecordedRun, truth: Path) -> dict[str, Any]:
    """Each true condition is scored by the run's thresholded map of the same name."""
    folder = truth / TRUTH_FOLDER if (truth / TRUTH_FOLDER).is_dir() else truth
    paths = {p.name.removesuffix(MAP_ENDING): p for p in sorted(folder.glob(f"*{MAP_ENDING}"))}
    if not paths:
        raise SettingsError(f"{truth} holds no ground truth. Give the simulator's folder.")
    if (mask := run.image("mask")) is None:
        raise SettingsError(f"{run.folder} has no analysed volume.")
    grid, brain = Grid(run.shape, run.affine), mask > 0
    scores, signs = {}, {}
    for name in (name for name in paths if name in run.info["maps"]):
        image = read_image(paths[name])
        percent = grid.resample(image.voxels, image.affine)
        signs[name] = np.sign(percent) * (np.abs(percent) >= np.abs(percent).max() / 2)
        passing = run.map(name, "thresholded").get_fdata()
        inactive = brain & _is_far_from(np.abs(percent) > 1e-6, run, grid)
        n_active = int(np.count_nonzero(signs[name]))
        scores[name] = {
            "active_voxels": n_active,
            "sensitivity": int((passing * signs[name] > 0).sum()) / n_active if n_active else None,
            "inactive_voxels": int(inactive.sum()),
            "false_positives": int(np.count_nonzero(passing[inactive])),
        }
    for name, index in _detections(run, signs).items():
        seconds = None if index is None else (index + 1) * run.tr_s
        scores[name] |= {"detected_index": index, "detected_s": seconds}
    return {
        "conditions": scores,
        "not_scored": [name for name in paths if name not in scores],
        "motion_error_mm": _motion_error(run, folder / MOTION_FILE, grid, brain),
    }


def _is_far_from(active: Booleans, run: RecordedRun, grid: Grid) -> Booleans:
    """Smoothing and movement spread true activation, and that is no false positive."""
    if not active.any():
        return ~active
    model = run.settings.model
    fwhm_mm = model.cca_fwhm_mm if model.method == "cca" else run.settings.preprocess.smooth_fwhm
    margin_mm = _MARGIN_FWHMS * fwhm_mm + grid.voxel_mm.max()
    return ndimage.distance_transform_edt(~active, grid.voxel_mm) > margin_mm


def _detections(run: RecordedRun, signs: dict[str, Floats]) -> dict[str, int | None]:
    """The first volume at which an active voxel passes. The run is analysed again to find it."""
    from rt.analyse.pipeline import Pipeline  # loads the kernels

    found: dict[str, int | None] = dict.fromkeys(signs)
    pipeline = Pipeline(study_of(run))
    for index, (row, volume) in enumerate(zip(run.volumes, run.received(), strict=True)):
        if None not in found.values():
            break
        if row["status"] != "missing":
            pipeline.step(volume)
            for name, maps in pipeline.maps().items():
                if found.get(name, 0) is None and (maps["thresholded"] * signs[name] > 0).any():
                    found[name] = index
    return found


def _motion_error(
    run: RecordedRun, path: Path, grid: Grid, brain: Booleans
) -> dict[str, float] | None:
    """The mean distance over the brain between true and estimated positions, from the reference."""
    if not path.exists():
        return None  # a real run's motion is not known
    try:
        true = np.array(read_rows(path)[1], float).reshape(-1, len(MOTION_COLUMNS))
    except ValueError:
        raise SettingsError(f"{path} is not a table of six motion parameters.") from None
    if len(true) < len(run.volumes):
        raise SettingsError(f"{path} is of a shorter run than {run.folder}.")

    def matrix(parameters: Floats) -> Floats:
        return Pose(parameters[:3], parameters[3:]).matrix(grid.centre_mm)

    analysed = [i for i, row in enumerate(run.volumes) if row["status"] == "ok"]
    estimated = np.array([[row[name] for name in MOTION_COLUMNS] for row in run.volumes], float)
    if not analysed or np.isnan(estimated[analysed]).any():
        return None  # the run did not estimate motion
    points = np.c_[grid.to_world(np.argwhere(brain)), np.ones(brain.sum())].T
    true_points, estimated_points = (
        np.linalg.solve(matrix(each[analysed[0]]), points) for each in (true, estimated)
    )
    errors_mm = [
        np.linalg.norm(
            matrix(true[i]) @ true_points - matrix(estimated[i]) @ estimated_points, axis=0
        ).mean()
        for i in analysed
    ]
    return {"mean": float(np.mean(errors_mm)), "most": float(np.max(errors_mm))}
