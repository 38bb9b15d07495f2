"""Puts a signal's regions and weights onto the voxels that this run analyses."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from rt.analyse.anatomy.placement import Placement
from rt.analyse.feedback.cleaners import Cleaner, Purpose
from rt.analyse.feedback.noise import NoiseSources
from rt.analyse.feedback.sampling import Sampler
from rt.core.alarm import AlarmLog
from rt.core.arrays import Array, Floats, Floats32
from rt.core.geometry import Grid
from rt.core.voxels import VoxelOrder
from rt.study.config import FeedbackSettings, Settings
from rt.study.design.timing import Timing
from rt.study.feedback.plan import Plan
from rt.study.regions import Mask, Region, averaged_onto, share_within
from rt.study.userfiles.images import Image

_ENOUGH_COVERAGE = 0.75


class OutOfView(Exception):
    """A region or pattern lies outside the analysed brain."""


class SelfCancelling(Exception):
    """A signal is a region less itself."""


class Site:
    """The voxels of one run. Its methods raise OutOfView, NotAligned or NotYet."""

    def __init__(
        self,
        order: VoxelOrder,
        grid: Grid,
        timing: Timing,
        placement: Placement,
        alarms: AlarmLog,
        noise: NoiseSources,
        settings: Settings,
    ) -> None:
        self.order = order
        self.grid = grid
        self.tr_s = timing.tr_s
        self.noise, self.nuisance = noise, noise.nuisance
        self.rules, self.quality = settings.rules, settings.quality
        self.weights: dict[str, list[Floats]] = {}  # of each signal's regions, for the record
        self.supports: dict[str, Floats] = {}  # of each decoder or pattern
        self.patterns: dict[str, Callable[[], Floats]] = {}  # what each decoder responds to
        self.features: dict[str, Floats32] = {}  # what each decoder has just been given
        self._slice_times_s = timing.slice_times_s
        self._placement = placement
        self._alarms = alarms
        self._cleaners: list[Cleaner] = []

    def cleaner(
        self, settings: FeedbackSettings, purpose: Purpose, regions: list[Floats]
    ) -> Cleaner | None:
        """What cleans the series of these (analysed voxels,) regions, from the third edition on."""
        if self.rules.is_before(3):
            return None
        self._cleaners.append(Cleaner(settings, purpose, regions, self.order, self.noise))
        return self._cleaners[-1]

    def learn(self) -> None:
        """Let the cleaning take in the volume in hand, once its feedback has left."""
        self.noise.learn()
        for cleaner in self._cleaners:
            cleaner.learn()

    def regions(self, plan: Plan) -> list[Floats]:
        """The (analysed voxels,) weights of each of the signal's regions, which sum to 1."""
        self.weights[plan.settings.name] = [self._weights(plan, each) for each in plan.regions]
        return self.weights[plan.settings.name]

    def support(self, plan: Plan, images: Sequence[Image]) -> Floats:
        """The (analysed voxels,) weights of the region in which any of the images is not zero."""
        used = np.any([image.voxels for image in images], axis=0)
        weights = self._weights(plan, Mask(replace(images[0], voxels=used.astype(np.float32))))
        self.supports[plan.settings.name] = weights
        return weights

    def values(self, image: Image) -> Floats:
        """An image's (analysed voxels,) values, moved with the head."""
        movement = self._placement.movement(image.reference)
        return self.order.gather(averaged_onto(image, self.grid, movement))

    def sampler(self, plan: Plan, reference: Image, voxels: Array) -> Sampler:
        """What finds the (n, 3) voxels of an earlier run's reference in this one."""
        movement, points_mm = self._placement.movement(reference), reference.grid.to_world(voxels)
        points_mm = points_mm if movement is None else apply_affine(movement, points_mm)
        sampler = Sampler(self.grid.to_voxels(points_mm), self.order)
        name = plan.decoder.name if plan.decoder else reference.name
        self.supports[plan.settings.name] = self._covered(plan, name, sampler.support, points_mm)
        return sampler

    def show_pattern(self, plan: Plan, image: Image) -> None:
        """Offer a decoder's pattern. It is moved only once someone looks."""
        self.patterns[plan.settings.name] = functools.cache(lambda: self.values(image))

    def times_s(self, plan: Plan) -> Floats:
        """When each of the (analysed voxels,) is acquired, for a signal that depends on that."""
        if self._slice_times_s is None and self.grid.shape[2] > 1:
            message = f'The slice times are unknown, so "{plan.settings.name}" may take their order'
            advice = "for a direction. Set input.slice_times."
            self._alarms.once("coupling_untimed", f"{message} {advice}", about=plan.settings.name)
        times_s = self._slice_times_s or np.zeros(self.grid.shape[2])
        return np.asarray(times_s, np.float64)[self.order.coordinates[2]]

    def tell_of_no_intensity(self, name: str) -> None:
        """Say that a signal's region has no positive mean to take a percentage of."""
        if not self.rules.is_before(3):
            message = f'"{name}" has no value, as the mean of its region is not above zero.'
            advice = 'For images that are not intensities, use kind = "z".'
            self._alarms.once("feedback_not_positive", f"{message} {advice}", "error", name)

    def _weights(self, plan: Plan, given: Region) -> Floats:
        region, movement = self._placement.locate(given)
        weights = self.order.gather(region.weights_on(self.grid, movement))
        probes_mm = apply_affine(np.eye(4) if movement is None else movement, region.probes_mm())
        return self._covered(plan, region.name, weights, probes_mm)

    def _covered(self, plan: Plan, name: str, weights: Floats, probes_mm: Floats) -> Floats:
        if not weights.any():
            raise OutOfView(f"{name} lies outside the scanned brain")
        if (share := share_within(probes_mm, self.order.mask, self.grid)) < _ENOUGH_COVERAGE:
            message = f"Only {share:.0%} of {name} lies in the scanned brain"
            self._alarms.add("region_partial", f'{message}; "{plan.settings.name}" uses that part.')
        return weights / weights.sum()
