"""A time course with its least-squares fit and trial averages, for display."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rt.core.arrays import Booleans, Floats
from rt.study.design.events import Event, as_row
from rt.study.design.matrix import Design

_LEAST_SPARE_VOLUMES = 3  # with fewer, the fit would only join the dots
_BEFORE_S, _AFTER_S, _LONGEST_TRIAL_S = 4.0, 16.0, 120.0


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
    matrix = np.nan_to_num(matrix)  # tissue signals, before the anatomy had come
    is_usable = is_usable & np.isfinite(signal)
    fit, percent = np.full((2, len(signal)), np.nan)
    if is_usable.any():
        lengths = np.linalg.norm(matrix[is_usable], axis=0)
        rows = matrix[is_usable] / np.where(lengths > 0, lengths, 1)
        weights, _, rank, _ = np.linalg.lstsq(rows, signal[is_usable], rcond=1e-10)
        if len(rows) - rank >= _LEAST_SPARE_VOLUMES:
            fit[is_usable] = rows @ weights
            baseline = rows[:, len(names) :] @ weights[len(names) :]
            if (level := signal[is_usable].mean()) > 0:
                percent[is_usable] = 100 * (signal[is_usable] - baseline) / level
    events = [event for event in design.events if event.onset_s < len(signal) * design.tr_s]
    return {
        "signal": _listed(signal),
        "fit": _listed(fit),
        "events": [as_row(e) for e in events],
        "trials": {
            name: _trial_average(
                percent, [e for e in events if e.condition == name], design.tr_s, slice_time_s
            )
            for name in dict.fromkeys(event.condition for event in events)
        },
    }


def _trial_average(
    percent: Floats, trials: Sequence[Event], tr_s: float, slice_time_s: float
) -> dict[str, Any]:
    """Of the signal less its fitted baseline, at each TR from the onset."""
    length_s = min(float(np.median([trial.duration_s for trial in trials])), _LONGEST_TRIAL_S)
    lags_s = np.arange(-np.ceil(_BEFORE_S / tr_s), (length_s + _AFTER_S) / tr_s) * tr_s
    at = np.add.outer([trial.onset_s for trial in trials], lags_s - slice_time_s) / tr_s
    values = np.ma.masked_invalid(np.interp(at, np.arange(len(percent)), percent, np.nan, np.nan))
    counts = values.count(axis=0)
    error = np.ma.sqrt(values.var(axis=0) / np.ma.masked_less(counts - 1, 1))
    return {
        "n_trials": len(trials),
        "duration": length_s,
        "time": lags_s.tolist(),
        "mean": _listed(values.mean(axis=0).filled(np.nan)),
        "error": _listed(error.filled(np.nan)),
    }


def _listed(values: Floats) -> Sequence[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]
