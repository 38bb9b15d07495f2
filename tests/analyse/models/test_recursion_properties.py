"""Random designs with late, repeated and dependent columns, and random gaps."""

import itertools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rt.analyse.models.model import Model
from rt.core.geometry import Grid
from rt.core.observation import Contrast, DesignRow, Observation
from rt.core.voxels import VoxelOrder
from rt.study.config import ModelSettings
from tests.support.batch import BLOCKS, History, ar1_noise, ols_t, plain_pipeline, whitener
from tests.support.images import AFFINE, as_volumes

COLUMN_KINDS = st.sampled_from(["random", "late", "zero", "sum", "copy", "tiny", "spike"])


def make_column(kind, earlier, random):
    values = random.normal(size=len(earlier[0]))
    position = np.arange(len(values))
    return {
        "random": values,
        "late": values * (position > random.integers(len(values))),
        "zero": 0 * values,
        "sum": earlier[-1] - 2 * earlier[0],
        "copy": earlier[-1],
        "tiny": 1e-7 * values,
        "spike": 1.0 * (position == random.integers(len(values))),
    }[kind]


@example(kinds=["tiny", "sum"], lost=set(), noise="ols", window=None, seed=0)
@given(
    kinds=st.lists(COLUMN_KINDS, min_size=1, max_size=6),
    lost=st.sets(st.integers(0, 29), max_size=10),
    noise=st.sampled_from(["ols", "ar1", "adaptive"]),
    window=st.sampled_from([None, 12]),
    seed=st.integers(0, 10_000),
)
def test_a_map_exists_exactly_when_estimable_and_equals_the_batch_fit(
    kinds, lost, noise, window, seed
):
    random = np.random.default_rng(seed)
    columns = [np.ones(30)]
    for kind in kinds:
        columns.append(make_column(kind, columns, random))
    design, data = np.array(columns).T, random.normal(500, 5, (30, 3)).astype("f4")
    names = ("constant", *(f"x{k}" for k in range(len(kinds))))
    contrasts = [Contrast(name, name, "t", ({name: 1.0},)) for name in names[1:]]
    settings = ModelSettings(noise=noise, window_volumes=window, ar1_fwhm_mm=0)
    model = Model(settings, VoxelOrder(np.ones((3, 1, 1), bool)), Grid((3, 1, 1), AFFINE), 2.0)
    order = random.permutation(len(names))

    used = []
    for index in sorted(set(range(30)) - lost):
        row = DesignRow(names, design[index, None], order)
        model.update(Observation(index, row, data[index], contrasts, []))
        used = [i for i in [*used, index] if i > index - (window or 99)]
        fits = {fit.contrast.name: fit for fit in model.fit(contrasts, [])}
        scaled = design[used] / np.maximum(np.linalg.norm(design[used], axis=0), 1e-300)
        rank = np.linalg.matrix_rank(scaled, 1e-10)
        for k, name in enumerate(names[1:], start=1):
            is_needed = np.linalg.matrix_rank(np.delete(scaled, k, axis=1), 1e-10) < rank
            assert (name in fits) == (is_needed and len(used) > rank)
            assert name not in fits or fits[name].df == len(used) - rank
            for voxel in range(3 * (name in fits and settings.noise != "adaptive")):
                whiten = whitener(np.array(used), model.rho[voxel])
                t = ols_t(
                    whiten @ design[used], whiten @ data[used, voxel], np.eye(len(names))[k, None]
                )
                np.testing.assert_allclose(fits[name].vectors["t"][voxel], t, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@given(spikes=st.sets(st.integers(1, 59), max_size=8), lost=st.sets(st.integers(0, 59), max_size=8))
def test_censored_and_lost_volumes_are_left_out_and_later_onsets_stay_aligned(spikes, lost):
    data = ar1_noise((2, 2, 2), 60)
    data[..., sorted(spikes)] += 300 * np.array([1, -1])[:, None]
    whole = History(plain_pipeline(BLOCKS)).step(*as_volumes(data))
    history = History(plain_pipeline(BLOCKS, "model.censor_dvars_percent=10", "model.noise=ar1"))
    history.step(*(volume for volume in as_volumes(data) if volume.index not in lost))

    kept = [i for i in range(60) if i not in lost]
    jumps = {b for a, b in itertools.pairwise(kept) if (a in spikes) != (b in spikes)}
    assert {r.index for r in history.results if r.status == "censored"} == jumps
    t = history.pipeline.maps()["a"]["t"]
    for voxel in np.ndindex(2, 2, 2):
        whiten = whitener(history.indices, history.pipeline.rho[voxel])
        design, values = whole.design[history.indices], data[*voxel, history.indices]
        expected = ols_t(whiten @ design, whiten @ values, whole.weights({"a": 1}))
        np.testing.assert_allclose(t[voxel], expected, atol=1e-6)


@given(changed_from=st.integers(15, 39), method=st.sampled_from(["glm", "cca"]))
@pytest.mark.slow
def test_results_depend_neither_on_later_volumes_nor_on_how_often_maps_are_asked_for(
    changed_from, method
):
    volumes = as_volumes(ar1_noise((4, 4, 3), 40))
    watched, unwatched = (plain_pipeline(BLOCKS, f"model.method={method}") for _ in range(2))
    for volume in volumes[:changed_from]:
        watched.step(volume)
        unwatched.step(volume)
        if volume.index % 7 == 0:
            watched.maps()
    before = watched.maps()
    expected = {name: maps["z"] for name, maps in unwatched.maps().items()}
    for volume in volumes[changed_from:]:
        watched.step(volume)
    watched.maps()
    assert before.keys() == expected.keys()
    for name, z in expected.items():
        np.testing.assert_array_equal(before[name]["z"], z)
