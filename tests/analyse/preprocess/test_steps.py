import numpy as np
import pytest
from nibabel.affines import from_matvec

import rt
from rt.analyse.preprocess import stage
from rt.analyse.preprocess.frame import Frame
from tests.support.images import as_volumes, settings_with

NOISE = np.asfortranarray(np.random.default_rng(0).normal(100, 10, (20, 20, 20)), np.float32)


def shifting(by_voxels):
    class Shift:
        def __init__(self, context):
            pass

        @staticmethod
        def is_wanted(options):
            return True

        def apply(self, frame):
            frame.transform(from_matvec(np.eye(3), [by_voxels, 0, 0]))
            return True

    return Shift


def test_two_half_shifts_are_one_whole_shift_with_no_blur(monkeypatch):
    monkeypatch.setattr(stage, "STEPS", [shifting(0.5), shifting(0.5), *stage.STEPS])
    plain = ("preprocess.motion=false", "preprocess.mask=none", "preprocess.smooth_fwhm=0")
    result = rt.Pipeline(settings_with(*plain)).step(as_volumes(NOISE[..., None])[0])
    np.testing.assert_allclose(result.preprocessed[:-1], NOISE[1:], rtol=1e-5)


def test_transforms_compose_in_the_order_of_their_steps():
    frame = Frame(NOISE)
    frame.transform(from_matvec([[1, 1, 0], [0, 1, 0], [0, 0, 1]]))  # first, show (x + y, y)
    frame.transform(from_matvec(np.eye(3), [0, 2, 0]))  # then show what that has at y + 2
    assert frame.aligned[3, 4, 5] == pytest.approx(NOISE[9, 6, 5], rel=1e-5)
    with pytest.raises(RuntimeError, match="must come before"):
        frame.transform(np.eye(4))
