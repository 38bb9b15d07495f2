"""A known, changing effort planted in real runs, and how well feedback follows it."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage

import rt
from rt.analyse.pipeline.settled import settled
from tests.support.feedback import correlation, expected_response, signal
from tests.support.images import read_stored, settings_with
from tests.support.real_data import unpacked

RUNS = {
    "objects-3runs 1": ("run-1_bold.nii", "run-1_events.tsv"),
    "objects-3runs 2": ("run-2_bold.nii", "run-2_events.tsv"),
    "objects-3runs 3": ("run-3_bold.nii", "run-3_events.tsv"),
    "opennft-nf": ("in", "events.tsv"),
    "forrest-visual": ("in", "events.tsv"),
}
N_REGIONS, RADIUS_MM, LONGEST_S, REWARD_PERCENT = 8, 8, 330, 0.5
QUICK_MAPS = ("model.noise=ols", "inference.method=fdr")
PLAIN_MEAN = "plain mean"


def real_run(name):
    """Its volumes, and its own task's events."""
    folder, (images, events) = unpacked(name.split()[0]), RUNS[name]
    volumes = read_stored(folder / images)[0]
    events = pd.read_csv(folder / events, sep="\t")[["onset", "duration", "trial_type"]]
    return volumes[: int(LONGEST_S / volumes[0].tr_s)], events


def sphere(centre_mm):
    return f"{{centre_mm={np.round(centre_mm, 1).tolist()}, radius_mm={RADIUS_MM}}}"


def analysed(volumes, events, *overrides):
    with tempfile.TemporaryDirectory() as folder:
        events.to_csv(file := Path(folder, "events.tsv"), sep="\t", index=False)
        pipeline = rt.Pipeline(settings_with(*QUICK_MAPS, *overrides, events=file))
    return pipeline, list(settled(pipeline, map(pipeline.step, volumes)))


def sent(volumes, events, centres_mm, *overrides):
    """The default feedback, its SD and the plain mean, each as (region, volume)."""
    keys = []
    for k, centre_mm in enumerate(centres_mm):
        keys += signal(f"s{k}", roi=sphere(centre_mm))
        keys += signal(f"m{k}", kind="mean", roi=sphere(centre_mm))
    results = analysed(volumes, events, *keys, *overrides)[1]
    return [
        np.array(
            [
                [getattr(r, field).get(f"{name}{k}") for r in results]
                for k in range(len(centres_mm))
            ],
            float,
        )
        for field, name in (("feedback", "s"), ("sd", "s"), ("feedback", "m"))
    ]


def against_the_last_rest(means, is_rest):
    """Turbo-BrainVoyager's rule for (region, volume) means, in percent."""
    numbers, percent = ndimage.label(is_rest)[0], np.full(means.shape, np.nan)
    for index in range(means.shape[1]):
        latest = numbers[: index + 1].max()
        block = max(latest - is_rest[index], 1)  # the last that is over, or else the first
        used = means[:, : index + 1][:, numbers[: index + 1] == block]
        if np.isfinite(used).any():
            percent[:, index] = 100 * (means[:, index] / np.nanmean(used, axis=1) - 1)
    return percent


@dataclass
class Design:
    """Blocks of 16 to 60 s with rests of 18 to 28 s, in a run of so many volumes."""

    events: pd.DataFrame
    n_volumes: int
    tr_s: float

    @classmethod
    def drawn(cls, random, n_volumes, tr_s):
        durations_s = np.tile(random.permutation([16, 20, 24, 30, 40, 60]), 3)
        onsets_s = 30 + np.cumsum(np.r_[0, durations_s[:-1] + random.uniform(18, 28, 17)])
        durations_s = np.minimum(durations_s, n_volumes * tr_s - 4 - onsets_s)
        events = pd.DataFrame({"onset": onsets_s, "duration": durations_s, "trial_type": "up"})
        return cls(events[durations_s >= 16], n_volumes, tr_s)

    def blocks(self, delay_s=6):
        """(block, volume): whether the volume reflects the block."""
        since_s = (np.arange(self.n_volumes) + 0.5) * self.tr_s - self.events[["onset"]].values
        return (since_s >= delay_s) & (since_s < self.events[["duration"]].values + delay_s)

    def response(self, onsets_s, duration_s):
        return expected_response(onsets_s, duration_s, self.n_volumes, self.tr_s)

    def effort(self, random):
        """Each block's effort in percent, and the (volume,) response as it wanders by a third."""
        efforts = np.resize(random.permutation([0, 0, 0.5, 1, 1, 1.5, 1.5, 2]), len(self.events))
        course = np.zeros(self.n_volumes)
        for effort, block in zip(efforts, self.events.itertuples(), strict=True):
            step_s = block.duration / round(block.duration / 10)
            for onset_s in np.arange(0, block.duration - 1e-6, step_s) + block.onset:
                course += effort * random.uniform(0.65, 1.35) * self.response([onset_s], step_s)
        return efforts, course


class Head:
    """Regions and a network's hubs are spread through the brain of a still run."""

    def __init__(self, volumes, random):
        self.volumes, first = volumes, volumes[0]
        mask = analysed(volumes[:8], Design.drawn(random, 99, 2.0).events)[0].mask
        self._mm = apply_affine(first.affine, np.moveaxis(np.indices(first.shape), 0, -1))
        depth_mm = ndimage.distance_transform_edt(
            mask, np.linalg.norm(first.affine[:3, :3], axis=0)
        )
        inner = self._mm[depth_mm >= RADIUS_MM]
        places = [inner[random.integers(len(inner))]]
        while len(places) < 2 * N_REGIONS:
            apart_mm = np.min([np.linalg.norm(inner - each, axis=1) for each in places], axis=0)
            places.append(random.choice(inner[apart_mm >= 0.8 * apart_mm.max()]))
        self.centres_mm, hubs_mm = places[::2], places[1::2]
        self._blobs = [self._blob(c + random.normal(0, 1.7, 3), 16) / 0.55 for c in self.centres_mm]
        away = np.prod([1 - self._blob(each, 30) for each in self.centres_mm], axis=0)
        self._network = 0.7 * away * sum(self._blob(each, 26) for each in hubs_mm)

    def with_activity(self, courses, has_network=False):
        """Volumes in which each region changes by about its (region, volume) course in percent."""
        maps = np.array([*self._blobs, self._network * has_network], np.float32)
        courses = np.vstack([courses, np.mean(courses, axis=0)]).astype(np.float32) / 100
        return [
            replace(volume, voxels=volume.voxels * (1 + np.tensordot(weights, maps, 1)))
            for volume, weights in zip(self.volumes, courses.T, strict=True)
        ]

    def _blob(self, centre_mm, fwhm_mm):
        return 0.5 ** (4 * ((self._mm - centre_mm) ** 2).sum(axis=-1) / fwhm_mm**2)


def fidelity(volumes, seed, editions=(3,)):
    """By method, the figures of two plantings. In the second, a network follows the effort too."""
    random = np.random.default_rng(seed)
    head, design = Head(volumes, random), Design.drawn(random, len(volumes), volumes[0].tr_s)
    is_rest = ~(design.blocks(2) | design.blocks(6)).any(axis=0)

    def by_method(volumes):
        found = {}
        for edition in editions:
            values, sd, means = sent(
                volumes, design.events, head.centres_mm, f"rules.edition={edition}"
            )
            found[f"edition {edition}"] = values, sd
        return found | {PLAIN_MEAN: (against_the_last_rest(means, is_rest), sd * np.nan)}, means

    (unplanted, still_means), plantings = by_method(volumes), []
    for has_network in (False, True):
        drawn = [design.effort(random) for _ in range(1 if has_network else N_REGIONS)]
        efforts, courses = map(np.array, zip(*drawn * (N_REGIONS // len(drawn)), strict=True))
        planted, means = by_method(head.with_activity(courses, has_network))
        # How much of a blob its region gets depends on the smoothing and the brain's edge.
        gained = np.nan_to_num(100 * (means / still_means - 1))
        sizes = (gained * courses).sum(axis=1) / (courses**2).sum(axis=1)
        plantings.append((planted, efforts, courses * sizes[:, None]))
    return {
        method: _figures(design, alone, [(found[method], *rest) for found, *rest in plantings])
        for method, (alone, _) in unplanted.items()
    }


def _figures(design, unplanted, plantings):
    values, sd, efforts, truth = (
        np.vstack(each) for each in zip(*((*p[0], *p[1:]) for p in plantings), strict=True)
    )
    blocks, times_s = design.blocks(), np.arange(design.n_volumes) * design.tr_s
    in_task, has_begun = blocks.any(axis=0), times_s >= design.events.onset.iloc[0]
    gained = values - np.tile(unplanted, (len(plantings), 1))
    scores, true_scores = (
        np.array([np.nanmean(each[:, block], axis=1) for block in blocks]).T
        for each in (values, truth)
    )
    lags_s, pairs = np.arange(-2, 6, 0.1), list(zip(gained, truth, strict=True))
    matches = [
        [correlation(g, np.interp(times_s - lag_s, times_s, t)) for lag_s in lags_s]
        for g, t in pairs
    ]
    by_volume = zip(values[:, has_begun], truth[:, has_begun], strict=True)
    known = np.isfinite(errors := (values - truth) / sd) & in_task
    return {
        "r by volume": np.mean([correlation(*each) for each in by_volume]),
        "r by block": correlation(scores.ravel(), true_scores.ravel()),
        "kept": np.nansum((gained * truth)[:, in_task]) / (truth[:, in_task] ** 2).sum(),
        "idle blocks rewarded": np.mean(scores[efforts == 0] > REWARD_PERCENT),
        "lag, s": np.median(lags_s[np.argmax(matches, axis=1)]),
        "error over SD": np.sqrt(np.mean(errors[known] ** 2)) if known.any() else np.nan,
        "null": np.isnan(values[:, has_begun]).mean(),
    }


def unforeseen_kept(volumes, seed, *overrides):
    """The share that is sent of 8 s of activity in the middle of a block, and in a rest."""
    random = np.random.default_rng(seed)
    head, design = Head(volumes, random), Design.drawn(random, len(volumes), volumes[0].tr_s)
    onsets_s, durations_s = design.events.onset.values, design.events.duration.values
    alone, _, still_means = sent(volumes, design.events, head.centres_mm, *overrides)
    shares = []
    for starts_s in (onsets_s + durations_s / 2 - 4, onsets_s + durations_s + 4):
        bursts = np.array([design.response([each], 8) for each in starts_s])
        active = head.with_activity(random.choice([-1, 0, 1], (N_REGIONS, len(bursts))) @ bursts)
        values, _, means = sent(active, design.events, head.centres_mm, *overrides)
        truth = 100 * (means / still_means - 1)
        shares.append(np.nansum((values - alone) * truth) / np.nansum(truth**2))
    return shares


def real_responses(name, n_regions=4):
    """At the run's own peaks: edition 3's amplitude over edition 2's, and each one's r."""
    volumes, events = real_run(name)
    contrast = " + ".join(events.trial_type.unique())
    pipeline = analysed(volumes, events, f"contrasts.all={contrast}")[0]
    z = pipeline.maps()["all"]["z"].copy()
    mm = apply_affine(volumes[0].affine, np.moveaxis(np.indices(z.shape), 0, -1))
    centres_mm = []
    for _ in range(n_regions):
        centres_mm.append(mm[np.unravel_index(z.argmax(), z.shape)])
        z[np.linalg.norm(mm - centres_mm[-1], axis=-1) < 3 * RADIUS_MM] = 0
    task = expected_response(events.onset, events.duration, len(volumes), volumes[0].tr_s)
    amplitudes, matches = [], []
    for edition in (3, 2):
        values = sent(volumes, events, centres_mm, f"rules.edition={edition}")[0]
        known = np.isfinite(values).all(axis=0)
        amplitudes.append(np.polyfit(task[known], values[:, known].T, 1)[0])
        matches.append(np.mean([correlation(each, task) for each in values]))
    return np.mean(amplitudes[0] / amplitudes[1]), *matches
