"""The compiled loops against numpy and scipy, in shapes that do not fill a vector."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rt.analyse.preprocess import matching
from rt.analyse.preprocess.reslice import reslice
from rt.core.geometry import Pose

SHAPES = st.tuples(st.integers(1, 21) | st.integers(22, 200), st.integers(1, 9), st.integers(1, 9))
SEEDS = st.integers(0, 999)


def movement(random, voxels):
    return Pose(random.uniform(-voxels, voxels, 3), random.uniform(-0.3, 0.3, 3)).matrix(np.ones(3))


def lagrange_along(voxels, axis, row):
    positions = np.tensordot(row[:3], np.indices(voxels.shape), 1) + row[3]
    whole, nodes, result = np.floor(positions).astype(int), range(-3, 5), 0
    for node in nodes:
        factors = [(positions - whole - other) / (node - other) for other in nodes if other != node]
        at = np.clip(whole + node, 0, voxels.shape[axis] - 1)
        result += np.prod(factors, axis=0) * np.take_along_axis(voxels, at, axis)
    return result


@given(shape=SHAPES, seed=SEEDS, reach=st.sampled_from([1, 5, 100]))
def test_reslicing_is_three_lagrange_passes_whose_matrices_multiply_to_the_movement(
    shape, seed, reach
):
    random = np.random.default_rng(seed)
    voxels, to_source = random.random(shape[::-1], "f4").T, movement(random, reach)
    passes, rest = [], to_source
    for axis in (2, 1, 0):
        matrix = np.eye(4)
        matrix[axis] = rest[axis]
        passes.insert(0, (axis, rest[axis]))
        rest = rest @ np.linalg.inv(matrix)
    expected = voxels
    for axis, row in passes:
        expected = lagrange_along(expected, axis, row)
    np.testing.assert_allclose(reslice(voxels, to_source), expected, atol=1e-5)


@given(shape=SHAPES, seed=SEEDS, n_points=st.integers(1, 600))
def test_samples_are_scipys_unfiltered_cubic_spline_with_the_edge_repeated(shape, seed, n_points):
    random = np.random.default_rng(seed)
    voxels, to_voxels = random.random(shape, "f4"), movement(random, 2)
    padded = np.asfortranarray(np.pad(voxels, matching.MARGIN))
    matching.repeat_edges(padded.T)
    np.testing.assert_array_equal(padded, np.pad(voxels, matching.MARGIN, "edge"))

    points = (random.random((3, n_points)) * np.c_[list(shape)]).astype("f4")
    values, weights = np.empty((2, n_points), "f4")
    flat = padded.ravel("F")
    matching.sample(flat, shape, points, to_voxels, values, weights)
    at, last = to_voxels[:3, :3] @ points + to_voxels[:3, 3:], np.c_[list(shape)] - 1
    inside = np.clip(at, -1, last) + 3
    expected = ndimage.map_coordinates(np.pad(voxels, 3, "edge"), inside, prefilter=False)
    np.testing.assert_allclose(values, expected, atol=1e-5)
    fades = np.where(last < 4, 1, np.clip(np.minimum(at, last - at) - 0.25, 0, 1))
    np.testing.assert_allclose(weights, fades.prod(axis=0), atol=1e-5)


@given(seed=SEEDS, n_points=st.integers(1, 600))
def test_the_normal_equations_are_weighted_cross_products(seed, n_points):
    random = np.random.default_rng(seed)
    jacobian, (values, weights) = (
        random.random((7, n_points), "f4"),
        random.random((2, n_points), "f4"),
    )
    normal = np.empty((9, 9))
    matching.normal_equations(jacobian, values, weights, 0.5, normal)
    columns = np.vstack([jacobian, values / 0.5 - jacobian[6], np.ones(n_points)])
    np.testing.assert_allclose(normal, columns * weights @ columns.T, rtol=1e-5, atol=1e-4)


@given(seed=SEEDS, rank=st.integers(0, 7))
def test_a_step_is_the_least_norm_solution_at_any_rank(seed, rank):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(7, 7)))[0][:, :rank]
    normal, step = np.zeros((9, 9)), np.empty(7)
    normal[:7, :7] = axes * 10 ** random.uniform(2, 7, rank) @ axes.T
    normal[:7, 7] = 1000 * random.normal(size=7)
    matching.least_norm_step(normal, step)
    expected = np.linalg.lstsq(normal[:7, :7], normal[:7, 7], rcond=1e-7)[0]
    np.testing.assert_allclose(step, expected, atol=1e-8)
