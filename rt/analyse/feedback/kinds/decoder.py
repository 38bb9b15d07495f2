"""The probability of a class, from a linear decoder.

Training takes its examples from here too, so they are what a live decoder is given.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from rt.analyse.anatomy.placement import NotAligned
from rt.analyse.feedback.measures import RestChanges, VoxelChanges, VoxelValues
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.trials.fit import TrialSignal
from rt.core.arrays import Floats
from rt.study.feedback.decoder import Decoder
from rt.study.feedback.plan import Plan
from rt.study.userfiles.images import Image


class _Classifier:
    """`at` are the positions of the analysed voxels that it needs."""

    def __init__(self, plan: Plan, site: Site) -> None:
        if (decoder := plan.decoder) is None:
            raise NotAligned("its decoder has not been trained on an earlier run of the session")
        self._settings = settings = plan.settings
        self._features = site.features
        self._intercepts = decoder.intercepts
        self._target = decoder.classes.index(settings.target or decoder.classes[0])
        self._sampler = None
        if isinstance(decoder, Decoder) and decoder.preparation:
            self._sampler = site.sampler(plan, decoder.reference, decoder.voxels)
            self.at, self._weights = self._sampler.at, decoder.weights
        else:  # the weights come to the voxels instead
            images = decoder.weight_images()
            site.support(plan, images)
            # Smaller voxels are more, and each must weigh less.
            ratio = site.grid.voxel_mm.prod() / images[0].grid.voxel_mm.prod()
            weights = np.array([site.values(image) for image in images]) * ratio
            self.at = np.flatnonzero(weights.any(axis=0))
            self._weights = weights[:, self.at]
        if isinstance(decoder, Decoder) and decoder.patterns is not None:
            own = decoder.reference
            pattern = Image(decoder.name, decoder.patterns[self._target], own.affine, own)
            site.show_pattern(plan, pattern)

    def value(self, changes: Floats) -> Reading:
        """From the (at,) voxels' changes in percent."""
        if self._sampler:
            changes = self._features[self._settings.name] = self._sampler(changes)
        scores = self._weights @ changes + self._intercepts
        if self._settings.log_odds:
            others = special.logsumexp(np.delete(scores, self._target))
            return Reading(float(scores[self._target] - others))
        return Reading(float(special.softmax(scores)[self._target]))


class Signal:
    """The decoder is told nothing of the task, but for when rest is, if that is no class."""

    def __init__(self, plan: Plan, site: Site) -> None:
        self._classifier = _Classifier(plan, site)
        kind = VoxelChanges if plan.preparation.rest_delay_s is None else RestChanges
        self._changes = kind(self._classifier.at, plan.settings.despike)

    def update(self, sample: Sample) -> Reading:
        return self._classifier.value(self._changes.update(replace(sample, task=sample.task[:0])))


def by_trial(plan: Plan, site: Site) -> TrialSignal:
    """The decoder is told when the trials were, but not of which type."""
    classifier = _Classifier(plan, site)
    values = VoxelValues(classifier.at, plan.settings.despike)
    return TrialSignal(values.update, lambda found: classifier.value(found.effect / values.percent))
