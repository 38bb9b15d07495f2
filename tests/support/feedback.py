"""Tiny runs whose regions are single voxels, so that a signal's input is known exactly."""

import nibabel as nib
import numpy as np
from nilearn.glm.first_level import compute_regressor

from tests.support.batch import plain_pipeline
from tests.support.images import AFFINE, as_volumes

TASK = 'model.blocks={order=["rest", "up"], duration_s=20}'
OCCIPUT = "{centre_mm=[12, -88, 2], radius_mm=10}"


def voxel(number):
    return f"{{centre_mm=[{3 * number}, 0, 0], radius_mm=1}}"


def signal(name="s", **keys):
    return [f"feedback.{name}.{key}={value}" for key, value in keys.items()]


def run_of(*courses):
    """Each course is a voxel's. One more voxel keeps the volumes from being blank."""
    return as_volumes(np.array([*courses, 0 * np.array(courses[0]) + 1.0])[:, None, None])


def results_of(volumes, *overrides, events=None):
    pipeline = plain_pipeline(*overrides, events=events)
    try:
        results = []
        for volume in volumes:
            results += [pipeline.skip() for _ in range(pipeline.next_index, volume.index)]
            results.append(pipeline.step(volume))
        return results
    finally:
        pipeline.study.close()


def course(results, name="s"):
    """NaN for no value."""
    return np.array([getattr(each, "feedback", each)[name] for each in results], float)


def alarms_of(results):
    return [alarm for result in results for alarm in result.alarms]


def expected_response(onsets_s, duration_s, n_volumes, tr_s=2.0):
    """nilearn's, in the middle of each volume."""
    blocks = np.broadcast_arrays(onsets_s, duration_s, 1.0)
    return compute_regressor(blocks, "spm", (np.arange(n_volumes) + 0.5) * tr_s)[0][:, 0]


def correlation(values, truth):
    known = ~np.isnan(values)
    return np.corrcoef(values[known], truth[known])[0, 1]


def save_image(path, voxels, affine=AFFINE):
    nib.save(nib.Nifti1Image(np.asarray(voxels, np.float32), affine), path)
    return path
