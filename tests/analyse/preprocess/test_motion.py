import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rt import Pipeline, Volume
from rt.analyse.preprocess.reslice import reslice
from rt.core.geometry import MM_PER_UNIT, Grid, Pose
from sim_scanner import Phantom
from tests.support.images import AFFINE, reoriented, settings_with, small_volumes

CENTRE_MM = np.array([3.0, -20.0, 11.0])


def moved(parameters, points_mm, centre_mm):
    rotation = np.linalg.multi_dot(
        [Rotation.from_euler(a, r).as_matrix() for a, r in zip("xyz", parameters[3:], strict=True)]
    )
    return (points_mm - centre_mm) @ rotation.T + centre_mm + parameters[:3]


def errors_mm(phantom, volumes):
    """For each volume, the mean displacement error over the brain."""
    pipeline, grid = Pipeline(), phantom.grid
    poses = [pipeline.step(volume).pose for volume in volumes]
    brain_mm = grid.to_world(np.argwhere(next(phantom.volumes()).voxels > 300)[::10])
    pairs = zip(poses, phantom.true_motion, strict=True)
    gaps = [
        moved(p.parameters, brain_mm, grid.centre_mm) - moved(true, brain_mm, grid.centre_mm)
        for p, true in pairs
    ]
    return np.linalg.norm(gaps, axis=2).mean(axis=1)


@given(parameters=st.lists(st.floats(-1.2, 1.2), min_size=6, max_size=6))
def test_a_pose_follows_the_documented_convention_and_survives_a_round_trip(parameters):
    parameters = np.array(parameters)
    matrix = Pose(parameters[:3], parameters[3:]).matrix(CENTRE_MM)
    point_mm = np.array([40.0, -7.0, 25.0])
    np.testing.assert_allclose(
        (matrix @ [*point_mm, 1])[:3], moved(parameters, point_mm, CENTRE_MM), atol=1e-10
    )
    inverse = Pose(parameters[:3], parameters[3:]).inverse_matrix(CENTRE_MM)
    np.testing.assert_allclose(inverse @ matrix, np.eye(4), atol=1e-10)
    np.testing.assert_allclose(
        Pose.from_matrix(matrix, CENTRE_MM).parameters, parameters, atol=1e-10
    )


def test_motion_of_2_mm_and_2_degrees_is_found_within_a_twentieth_of_a_millimetre():
    phantom = Phantom(n_volumes=30, motion_mm=2, motion_degrees=2)
    assert np.abs(phantom.true_motion[:, :3]).max() == pytest.approx(2)
    assert errors_mm(phantom, phantom.volumes()).max() < 0.05


@pytest.mark.parametrize("size", [5, 12])
@pytest.mark.parametrize("signs", [(1, 1, 1, 1, 1, 1), (-1, 1, -1, 1, -1, -1)])
def test_a_sudden_jump_is_recovered_in_the_same_volume(size, signs):
    jump = np.multiply(signs, [size] * 3 + [np.radians(size)] * 3)
    phantom = Phantom(n_volumes=5, motion=np.outer([0, 0, 1, 1, 0], jump))
    assert errors_mm(phantom, phantom.volumes()).max() < 0.1


def test_motion_is_in_world_axes_however_the_image_is_stored():
    phantom = Phantom(n_volumes=6, motion_mm=2, motion_degrees=2)
    sagittal = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]])
    volumes = [
        Volume(*reoriented(v.voxels, v.affine, sagittal), v.index, 2.0) for v in phantom.volumes()
    ]
    assert errors_mm(phantom, volumes).max() < 0.05


def test_a_single_slice_gives_its_in_plane_motion():
    image = ndimage.gaussian_filter(np.random.default_rng(0).random((60, 60)), 2) * 1000
    pipeline = Pipeline()
    pipeline.step(Volume(image[..., None], AFFINE, 0, 2.0))
    shifted = ndimage.shift(image, (0.4, -0.2), mode="nearest")
    pose = pipeline.step(Volume(shifted[..., None], AFFINE, 1, 2.0)).pose
    np.testing.assert_allclose(pose.parameters, [1.2, -0.6, 0, 0, 0, 0], atol=0.02)


def test_a_volume_that_is_not_the_head_is_censored_and_the_next_is_unharmed():
    first, second, third = small_volumes()[:3]
    noise = np.random.default_rng(0).uniform(0, 900, first.shape)
    pipeline, unbroken = Pipeline(), Pipeline()
    results = [pipeline.step(v) for v in (first, Volume(noise, second.affine, 1), third)]
    assert [result.status for result in results] == ["ok", "censored", "ok"]
    assert [alarm.code for alarm in results[1].alarms] == ["motion_failed"]
    expected = [unbroken.step(v) for v in (first, third)][-1]
    np.testing.assert_array_equal(results[2].pose.parameters, expected.pose.parameters)


@given(parameters=st.lists(st.floats(-1, 1), min_size=6, max_size=6), nx=st.integers(29, 41))
def test_reslicing_is_closer_to_the_truth_than_a_cubic_spline(parameters, nx):
    grid = Grid((nx, 32, 30), np.eye(4))
    to_source = Pose(np.multiply(parameters[:3], 2.5), np.multiply(parameters[3:], 0.1)).matrix(
        grid.centre_mm
    )

    def waves(points):
        return np.sin(points @ [0.7, 0.4, -0.3]) + np.cos(points @ [-0.2, 0.6, 0.8])

    points = np.moveaxis(np.indices(grid.shape), 0, -1)
    source = np.asfortranarray(waves(points), np.float32)
    truth, inner = waves(points @ to_source[:3, :3].T + to_source[:3, 3]), (slice(9, -9),) * 3
    error = np.abs(reslice(source, to_source) - truth)[inner].max()
    cubic = np.abs(ndimage.affine_transform(source, to_source, order=3, mode="nearest") - truth)
    assert error <= max(cubic[inner].max(), 1e-5)


@pytest.mark.parametrize("shift", [(0, 0, 0), (2, -3, 1), (-50, 40, 90)])
def test_whole_voxel_shifts_are_exact_and_repeat_the_edge(shift):
    source = np.asfortranarray(np.random.default_rng(0).random((11, 7, 5)), np.float32)
    to_source = np.eye(4)
    to_source[:3, 3] = shift
    expected = ndimage.shift(source, np.negative(shift), order=0, mode="nearest")
    np.testing.assert_allclose(reslice(source, to_source), expected, atol=1e-6)


def test_correction_brings_a_moved_head_back():
    still = {"activation_percent": 0, "drift_percent": 0, "tsnr": 1e6}
    first, second = Phantom(
        2, motion=np.outer([0, 1], [1.5, -1, 2, 0.03, -0.02, 0.03]), **still
    ).volumes()
    pipeline = Pipeline(settings_with("preprocess.smooth_fwhm=0"))
    reference, corrected = (pipeline.step(volume).preprocessed for volume in (first, second))
    inner = pipeline.mask.copy()
    inner[..., :3] = inner[..., -3:] = False
    assert np.std((corrected - reference)[inner]) < 0.2 * np.std((second.voxels - reference)[inner])


@pytest.mark.slow
def test_small_voxels_are_matched_more_exactly_also_after_a_jump():
    motion = np.outer([0, 0.2, 0.3, 5, 0.1, 0.4], [1, -1, 1, *np.radians([1, 1, -1])])
    phantom = Phantom(6, (104, 104, 72), 2.0, motion=motion, activation_percent=0)
    volumes, truth = list(phantom.volumes()), phantom.true_motion
    now, before = (
        np.abs(
            [r.pose.parameters for r in map(Pipeline(settings_with(*keys)).step, volumes)] - truth
        )
        * MM_PER_UNIT
        for keys in ((), ["rules.edition=1"])
    )
    assert now.max() < 0.02
    assert now.mean() < before.mean()
