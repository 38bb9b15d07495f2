"""How good a decoder's probabilities are, in real runs that it has not seen."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from sklearn import metrics

import rt
from rt.derive.training import train
from tests.support.images import settings_with
from tests.support.real_runs import HAXBY_LEAD_S


def real_runs(data, out):
    """Those of `haxby-1slice` or of `objects-3runs`, replayed into `out`."""
    runs, lead_s = [], HAXBY_LEAD_S * (data.name == "haxby-1slice")
    for image, table in zip(sorted(data.glob("*.nii*")), sorted(data.glob("*.tsv")), strict=True):
        events = pd.read_csv(table, sep="\t")
        events.assign(onset=events.onset - lead_s).to_csv(out / "e.tsv", sep="\t", index=False)
        keys = ("output.report=false", "inference.method=fdr")
        runs += rt.replay(image, out, settings_with(*keys, events=out / "e.tsv"))
    return runs


def held_out(examples, groups):
    """Labels and (example, class) probabilities. Each group of runs has the others' decoder."""
    labels, probabilities = [], []
    place_of = np.cumsum(examples.probe.mask).reshape(examples.probe.mask.shape) - 1
    for is_tested in (np.isin(examples.runs, group) for group in groups):
        names = ("features", "labels", "runs", "blocks")
        known = replace(examples, **{name: getattr(examples, name)[~is_tested] for name in names})
        decoder = train(known, 500).decoder
        features = examples.features[is_tested][:, place_of[tuple(decoder.voxels.T)]]
        probabilities += [*special.softmax(features @ decoder.weights.T + decoder.intercepts, 1)]
        labels += [*examples.labels[is_tested]]
    return np.array(labels), np.array(probabilities)


def figures(labels, probabilities):
    """Each class counts the same. `recall` and `extreme` are of the first class's value."""
    weights, guesses = 1 / np.bincount(labels)[labels], probabilities.argmax(axis=1)
    return {
        "accuracy": float(metrics.balanced_accuracy_score(labels, guesses)),
        "recall": float(np.mean(guesses[labels == 0] == 0)),
        "log_loss": metrics.log_loss(labels, probabilities, sample_weight=weights),
        "extreme": float(np.mean(np.abs(probabilities[:, 0] - 0.5) > 0.49)),
    }
