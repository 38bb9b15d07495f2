"""A run's voxels as time courses with movement, drift, the task and the brain's means taken out."""

import math
from dataclasses import dataclass

import numpy as np

from rt.analyse.anatomy.placed import Anatomy
from rt.analyse.pipeline import Pipeline
from rt.analyse.pipeline.settled import settled
from rt.core.arrays import Floats, Floats32
from rt.core.errors import RtfmriError
from rt.core.geometry import Pose
from rt.core.voxels import VoxelOrder
from rt.deliver.record.reader import RecordedRun
from rt.derive.selection import bare_study, replayed
from rt.study.userfiles.images import read_reference

_FWHM_MM = 6.0
_SAMPLE_S = 2.0  # faster volumes are averaged, since networks are slow and pulse is not
_SLOWEST_S = 100.0
_JERK_MM = 0.9
_LEAST_S, _MOST_S = 80.0, 1200.0


@dataclass(frozen=True, eq=False)
class Courses:
    """`values` is (sample, voxel), and `nuisance` is (sample, regressor).

    `mni_mm` (voxel, 3) says where each voxel of `order` lies.
    """

    values: Floats32
    nuisance: Floats
    times_s: Floats
    order: VoxelOrder
    mni_mm: Floats

    def cleaned(self, part: slice) -> tuple[Floats32, int]:
        """Those samples, as (sample, voxel) of unit length, and their degrees of freedom."""
        times_s = self.times_s[part] - self.times_s[part][0]
        waves = np.arange(1 + int(2 * times_s[-1] / _SLOWEST_S))
        # The samples are unevenly spaced, since those with movement are left out.
        drift = np.cos(np.pi * np.outer(times_s / times_s[-1], waves))
        nuisance = self.nuisance[part] - self.nuisance[part].mean(axis=0)
        design = np.hstack([drift, nuisance / np.maximum(nuisance.std(axis=0), 1e-12)])
        basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
        basis = basis[:, sizes > 1e-6 * sizes[0]].astype(np.float32)
        rest = self.values[part] - self.values[part].mean(axis=0)
        rest -= basis @ (basis.T @ rest)
        rest /= np.maximum(np.linalg.norm(rest, axis=0), 1e-12)
        return rest, len(rest) - basis.shape[1]


def read_courses(run: RecordedRun) -> Courses:
    """Of its first twenty minutes. Raises RtfmriError if it is too short, or fits MNI poorly."""
    preprocess = run.settings.preprocess.model_copy(update={"smooth_fwhm": _FWHM_MM})
    pipeline = Pipeline(bare_study(run, preprocess=preprocess))
    task = [run.design[name] for name in run.info["task_columns"] if name in run.design]
    n_averaged, stop = max(round(_SAMPLE_S / run.tr_s), 1), math.ceil(_MOST_S / run.tr_s)
    groups: dict[int, tuple[int, Floats32, Floats]] = {}  # each sample's count and sums
    order = None
    for result in settled(pipeline, replayed(run, pipeline, stop, has_maps=False)):
        if result.masked and (result.framewise_displacement or 0) <= _JERK_MM:
            (order, values), index = result.masked, result.index
            row = np.r_[
                index * run.tr_s, (result.pose or Pose()).parameters, [t[index] for t in task]
            ]
            count, total, rows = groups.get(index // n_averaged, (0, 0 * values, 0 * row))
            groups[index // n_averaged] = count + 1, total + values, rows + np.nan_to_num(row)
    if (still_s := len(groups) * n_averaged * run.tr_s) < _LEAST_S or order is None:
        raise RtfmriError(
            f"{run.folder.name} has {still_s:.0f} s with a still head, and networks need "
            f"{_LEAST_S:g} s or more. Five minutes are better."
        )
    values = np.array([total / count for count, total, _ in groups.values()])
    rows = np.array([row / count for count, _, row in groups.values()])
    anatomy = _anatomy_of(run)
    deep = [order.gather(anatomy.pure_tissue(name)) for name in ("white", "csf")]
    means = [values.mean(axis=1), *(values[:, each].mean(axis=1) for each in deep if each.any())]
    mni_mm = anatomy.to_mni(anatomy.grid.to_world(order.coordinates.T))
    return Courses(values, np.column_stack([rows[:, 1:], *means]), rows[:, 0], order, mni_mm)


def _anatomy_of(run: RecordedRun) -> Anatomy:
    """The run's own fit or, if it has none, one of its EPI alone."""
    if not run.series.is_oriented:
        raise RtfmriError(f"{run.folder.name} does not say how it is oriented.")
    if min(run.shape) < 4:
        raise RtfmriError(f"{run.folder.name} has too few slices to be fitted to MNI space.")
    if (anatomy := run.anatomy) is None:
        from rt.analyse.registration.build import build_fit  # SimpleITK is slow to load

        reference = read_reference(run.folder)
        anatomy = Anatomy(build_fit(reference, None, None), reference.grid, None, None)
    if run.settings.anatomy.poor_scores(anatomy.fit.scores, "t1" in anatomy.fit.pictures):
        raise RtfmriError(f"{run.folder.name} fits MNI space poorly, so no network can be placed.")
    return anatomy
