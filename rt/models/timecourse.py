"""One voxel's time course with its least-squares fit, for display."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rt.arrays import Booleans, Floats
from rt.design.matrix import Design

_LEAST_SPARE_VOLUMES = 3  # with fewer, the fit would only join the dots


def fit_timecourse(
    signal: Floats,
    is_usable: Booleans,
    columns: Mapping[str, Floats],
    design: Design,
    slice_time_s: float,
) -> dict[str, Any]:
    """As plain JSON values. `columns` are the design's, as sampled at each volume's start."""
    names = design.task_columns
    task = design.task_history(len(signal), slice_time_s)[:, : len(names)]
    matrix = np.column_stack([task, *(v for name, v in columns.items() if name not in names)])
    is_usable = is_usable & np.isfinite(signal)
    fit = np.full(len(signal), np.nan)
    if is_usable.any():
        rows = matrix[is_usable]
        lengths = np.linalg.norm(rows, axis=0)
        rows = rows[:, lengths > 0] / lengths[lengths > 0]
        weights, _, rank, _ = np.linalg.lstsq(rows, signal[is_usable], rcond=1e-10)
        if len(rows) - rank >= _LEAST_SPARE_VOLUMES:
            fit[is_usable] = rows @ weights
    end_s = len(signal) * design.tr_s
    events = [
        {"onset": event.onset_s, "duration": event.duration_s, "trial_type": event.condition}
        for event in design.events
        if event.onset_s < end_s
    ]
    return {"signal": _listed(signal), "fit": _listed(fit), "events": events}


def _listed(values: Floats) -> Sequence[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]
