"""Fits a linear decoder, and estimates its accuracy on runs or blocks that it has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import confusion_matrix
from sklearn.preprocessing import StandardScaler

from rt.core.arrays import Array, Booleans, Floats, Floats32
from rt.core.errors import SettingsError
from rt.derive.calibration import Calibration, calibrate
from rt.derive.chance import permutation_p
from rt.derive.examples import Examples
from rt.derive.folds import Chooser, folds_of
from rt.derive.selection import on_reference
from rt.study.feedback.decoder import Decoder
from rt.study.regions import Region

# For each voxel: neighbours repeat one another, so more of them need more shrinking.
_PENALTIES, _USUAL_PENALTY = (1.0, 0.1, 0.01, 0.001), 0.1
_INNER_FOLDS = 3


@dataclass(frozen=True, eq=False)
class Training:
    """`confusion` counts the held-out examples, by (true class, class that it was taken for).

    `log_loss` is that of their probabilities, with each class counting the same.
    """

    decoder: Decoder
    confusion: Array
    p: float
    penalty: float
    n_folds: int
    held_out: str
    log_loss: float
    is_calibrated: bool


class _Linear(NamedTuple):
    """The `at` chosen voxels, their (class, voxel) weights and the (class,) intercepts."""

    at: Array
    weights: Floats
    intercepts: Floats

    def scores(self, features: Floats32) -> Floats:
        return features[:, self.at] @ self.weights.T + self.intercepts

    def calibrated(self, by: Calibration) -> "_Linear":
        return _Linear(self.at, by.gain * self.weights, by.gain * self.intercepts + by.offsets)


def train(examples: Examples, n_voxels: int, within: Region | None = None) -> Training:
    """Voxels, penalty and calibration are chosen within each fold, so none flatters the figures."""
    probe, labels = examples.probe, examples.labels
    folds, is_by_run = _outer_folds(examples)
    is_used = examples.features.std(axis=0) > 0
    if within:
        is_used &= on_reference(within, probe.reference, probe.folder)[probe.mask] > 0
    if not is_used.any():
        raise SettingsError(f"{within.name if within else 'The scan'} holds no analysed voxel.")
    used = replace(examples, features=examples.features[:, is_used])
    scores = np.zeros((len(labels), len(examples.classes)))
    for is_held_out in folds == np.unique(folds)[:, None]:
        linear, _ = _tuned(used, ~is_held_out, n_voxels)
        scores[is_held_out] = linear.scores(used.features[is_held_out])
    confusion = confusion_matrix(labels, scores.argmax(axis=1))
    linear, penalty = _tuned(used, np.ones(len(labels), bool), n_voxels)
    decoder = replace(
        probe.decoder,
        name="decoder",
        classes=examples.classes,
        voxels=probe.decoder.voxels[is_used][linear.at],
        weights=linear.weights,
        intercepts=linear.intercepts,
        accuracy=float(np.mean(confusion.diagonal() / confusion.sum(axis=1))),
        patterns=_patterns(examples, linear.scores(used.features)),
    )
    p = permutation_p(used.features, labels, examples.blocks, folds, n_voxels)
    held_out = "run" if is_by_run else _unit(examples)
    log_loss = _loss(scores, labels, 1 / np.bincount(labels)) / len(examples.classes)
    facts = (len(set(folds)), held_out, log_loss, _is_calibrated(examples))
    return Training(decoder, confusion, p, penalty, *facts)


def _is_calibrated(examples: Examples) -> bool:
    return not examples.probe.rules.is_before(3)


def _unit(examples: Examples) -> str:
    preparation = examples.probe.decoder.preparation
    return "trial" if preparation and preparation.span_s else "block"


def _outer_folds(examples: Examples) -> tuple[Array, bool]:
    labels = examples.labels
    counts = [len(set(examples.blocks[labels == label])) for label in range(len(examples.classes))]
    if min(counts) < 2 or (found := folds_of(labels, examples.runs, examples.blocks)) is None:
        raise SettingsError(
            f'Class "{examples.classes[np.argmin(counts)]}" has {min(counts)} {_unit(examples)}s '
            "in the chosen volumes. Cross-validation needs two or more."
        )
    return found


def _tuned(examples: Examples, is_known: Booleans, n_voxels: int) -> tuple[_Linear, float]:
    """A fit to the known examples, with the penalty that gives the least log loss among them.

    It is calibrated on the scores that they got while they were held out for that choice.
    """
    features, labels = examples.features[is_known], examples.labels[is_known]
    blocks, worth = examples.blocks[is_known], 1 / np.bincount(labels)
    found = folds_of(labels, examples.runs[is_known], blocks)
    folds = np.unique(found[0], return_inverse=True)[1] % _INNER_FOLDS if found else 0 * labels
    losses, is_scored = np.zeros(len(_PENALTIES)), np.zeros(len(labels), bool)
    scores = np.zeros((len(_PENALTIES), len(labels), len(worth)))
    for is_held_out in folds == np.unique(folds)[:, None]:
        if len(set(taught := labels[~is_held_out])) < len(worth):
            continue
        is_scored |= is_held_out
        for number, linear in enumerate(
            _fits(features[~is_held_out], taught, n_voxels, _PENALTIES)
        ):
            scores[number, is_held_out] = linear.scores(features[is_held_out])
            losses[number] += _loss(scores[number, is_held_out], labels[is_held_out], worth)
    best = int(losses.argmin()) if losses.any() else _PENALTIES.index(_USUAL_PENALTY)
    linear = next(_fits(features, labels, n_voxels, (_PENALTIES[best],)))
    if _is_calibrated(examples) and len(set(labels[is_scored])) == len(worth):
        held_out = (scores[best, is_scored], labels[is_scored], blocks[is_scored])
        linear = linear.calibrated(calibrate(*held_out))
    return linear, _PENALTIES[best]


def _loss(scores: Floats, labels: Array, worth: Floats) -> float:
    """The summed log loss of (example, class) scores, with each class's examples at its `worth`."""
    logs = special.log_softmax(scores, axis=1)
    return float(-worth[labels] @ logs[np.arange(len(labels)), labels])


def _fits(
    features: Floats32, labels: Array, n_voxels: int, penalties: tuple[float, ...]
) -> Iterator[_Linear]:
    at, scaler = Chooser(features, n_voxels).best(labels), StandardScaler()
    scaled = scaler.fit_transform(features[:, at].astype(np.float64))
    model = LogisticRegression(class_weight="balanced", max_iter=2000, warm_start=True)
    for penalty in penalties:
        model.set_params(C=1 / (penalty * len(at))).fit(scaled, labels)
        weights = model.coef_ / scaler.scale_
        intercepts = model.intercept_ - weights @ scaler.mean_
        if len(weights) == 1:  # of two classes, scikit-learn gives only the second's log odds
            weights, intercepts = np.outer([-0.5, 0.5], weights), intercepts * [-0.5, 0.5]
        yield _Linear(at, weights, intercepts)


def _patterns(examples: Examples, scores: Floats) -> Floats32:
    """(class, x, y, slice): each voxel's change for one SD of a class's (example, class) score.

    A weight may be large only to cancel noise, but this is zero where the classes do not differ.
    """
    centred = scores - scores.mean(axis=0)
    blends = centred / np.maximum(centred.std(axis=0), 1e-12) / len(scores)
    patterns = np.zeros((scores.shape[1], *examples.probe.mask.shape), np.float32)
    patterns[:, examples.probe.mask] = blends.T @ examples.features
    return patterns
