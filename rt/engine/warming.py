"""Before a live engine says that it is ready, it pays for whatever is slow only the first time."""

import importlib

import numpy as np

from rt.analyse.pipeline import Pipeline
from rt.core.volume import Volume
from rt.engine.maps import finished_maps
from rt.study.config import Settings

# These take a second together. Each is loaded on its first use, so a replay seldom needs any.
_LAZY = ("scipy.signal", "scipy.optimize", "scipy.spatial.transform", "pydicom")
_BLOCKS = {"order": ["task", "rest"], "duration_s": 4}
_SIGNAL = {"name": "warm", "roi": {"centre_mm": [30, 36, 21], "radius_mm": 8}}


def warm_up() -> None:
    """Take a few tiny volumes through a pipeline."""
    for name in _LAZY:
        importlib.import_module(name)
    pipeline = Pipeline(
        Settings.model_validate({"model": {"blocks": _BLOCKS}, "feedback": [_SIGNAL]})
    )
    head = 1000 * np.exp(-np.square((np.indices((12, 12, 8)).T - [5, 6, 3.5]).T / 4).sum(axis=0))
    for index in range(2):
        pipeline.step(Volume(head + index, np.diag([6.0, 6, 6, 1]), index, 2.0, (0.0, 1.0) * 4))
    finished_maps(pipeline)
