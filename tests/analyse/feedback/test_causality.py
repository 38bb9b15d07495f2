from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rt
from rt.study.feedback.decoder import Decoder
from rt.study.userfiles.images import Image
from tests.support.feedback import OCCIPUT, save_image, signal
from tests.support.images import settings_with, small_volumes

N = 30
HAND = "{centre_mm=[38, -22, 54], radius_mm=12}"


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    folder, first = tmp_path_factory.mktemp("inputs"), small_volumes(N)[0]
    random, voxels = np.random.default_rng(0), np.argwhere(first.voxels > 600)[::20]
    weights, reference = random.normal(size=(2, len(voxels))), Image("", first.voxels, first.affine)
    decoder = Decoder("", ["a", "b"], voxels, weights / 20, np.zeros(2), reference, 5.0, 0.5)
    (folder / "d.npz").write_bytes(decoder.to_bytes())
    pattern = random.normal(size=first.shape) * (first.voxels > 600)
    return {
        "mean": {"roi": OCCIPUT, "detrend": "true"},
        "percent_change": {"roi": OCCIPUT, "minus": HAND},
        "z": {"roi": OCCIPUT},
        "connectivity": {"rois": f"[{OCCIPUT}, {HAND}]", "window_volumes": 5},
        "similarity": {"pattern": save_image(folder / "p.nii", pattern, first.affine)},
        "decoder": {"decoder": folder / "d.npz"},
    }


@pytest.mark.slow
@settings(max_examples=15)
@given(
    shaping=st.fixed_dictionaries(
        {},
        optional={
            "despike": st.just("true"),
            "smooth_volumes": st.integers(2, 5),
            "scale": st.just("adaptive"),
            "delivery": st.just("block"),
            "hold_fd_mm": st.just(0.3),
            "trigger_above": st.just(0.5),
        },
    ),
    cut=st.integers(14, N - 6),
    n_after=st.integers(1, 6),
    seed=st.integers(0, 1000),
)
def test_changing_later_volumes_changes_no_earlier_value(kinds, shaping, cut, n_after, seed):
    keys = [k for kind in kinds for k in signal(kind, kind=kind, **kinds[kind], **shaping)]
    study = settings_with('model.blocks={order=["rest", "up"], duration_s=8}', *keys)
    volumes, random = small_volumes(N), np.random.default_rng(seed)
    changed = volumes[:cut] + [
        replace(v, voxels=v.voxels * random.normal(1, 0.03, v.shape))
        for v in volumes[cut:][:n_after]
    ]
    # The results are read only at the end, so a value that was revised afterwards would show.
    ours, theirs = (list(map(rt.Pipeline(study).step, run)) for run in (volumes, changed))
    assert [r.feedback for r in ours[:cut]] == [r.feedback for r in theirs[:cut]]
    assert all(any(r.feedback[kind] is not None for r in ours[:cut]) for kind in kinds)
    assert ours[cut].global_signal != theirs[cut].global_signal
