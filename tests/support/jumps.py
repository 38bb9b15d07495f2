"""Heads that jump by 10 to 20 mm while a volume is acquired, and how well that is followed."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rt.core.geometry import Grid
from sim_scanner import Nod
from sim_scanner.nods import SpinHistory

_GREY_T1_S = np.full(3, 1.33)


def jumps_in(indices, tr_s=2.0, seed=0):
    """Each moves the brain by 10 to 20 mm inside its volume. One that stays is undone next."""
    random, jumps, away = np.random.default_rng(seed), [], None
    for index in indices:
        onset, length = random.uniform((0.05, 0.1), (0.65, 0.3))
        timing = {"onset_s": (index + onset) * tr_s, "duration_s": length * tr_s}
        if away:
            back_mm = tuple(-each for each in away.shift_mm)
            jump, away = replace(away, degrees=-away.degrees, shift_mm=back_mm, **timing), None
        else:
            size_mm, turning = random.uniform(10, 20), random.uniform(0.2, 1)
            axis, slide = random.choice(list("xxyz")), random.normal(size=3)
            arm_mm = 55 if axis == "z" else 80
            degrees = random.choice([-1, 1]) * np.degrees(size_mm * turning / arm_mm)
            slide *= size_mm * np.sqrt(1 - turning**2) / np.linalg.norm(slide)
            jump = Nod(**timing, degrees=degrees, returns=False, axis=axis, shift_mm=tuple(slide))
            if random.random() < 1 / 3:
                jump = replace(jump, returns=True, duration_s=(0.95 - onset) * tr_s)
            else:
                away = jump
        jumps.append(jump)
    return tuple(jumps)


def movements_of(poses, grid):
    """(slice, 4, 4) from (slice, 6), in the convention of volumes.tsv."""
    movements = np.tile(np.eye(4), (len(poses), 1, 1))
    movements[:, :3, :3] = turns = Rotation.from_euler("XYZ", np.array(poses)[:, 3:]).as_matrix()
    movements[:, :3, 3] = grid.centre_mm - turns @ grid.centre_mm + np.array(poses)[:, :3]
    return movements


def distance_mm(one, other, grid, mask):
    """The RMS over the mask between where two sets of (slice, 6) poses put the slices' voxels."""
    voxels = np.argwhere(mask)[::7]
    a, b = (np.linalg.inv(movements_of(each, grid))[voxels[:, 2]] for each in (one, other))
    apart = np.einsum("nij,nj->ni", a - b, np.c_[grid.to_world(voxels), np.ones(len(voxels))])
    return float(np.sqrt(np.square(apart).sum(axis=1).mean()))


def true_excursion_mm(truth, index, grid, mask):
    """The farthest that the head got, during a volume, from where it lay as that began."""
    poses = truth.true_slice_motion(index)
    began = [truth.true_slice_motion(index - 1)[np.argmax(truth.slice_times_s)]] * len(poses)
    return max(distance_mm([pose] * len(poses), began, grid, mask) for pose in poses)


class ShakenRun:
    """A real run, sliced anew as if its head had also made these jumps.

    With `is_harsh` it has spin history, a coil whose sensitivity stays behind, and a field that
    changes with the head's angle and so shifts the front of the brain by 0.2 mm for each degree.
    """

    def __init__(self, still, jumps, is_harsh=True):
        self._still, self._jumps, self._is_harsh = still, jumps, is_harsh
        self.grid = Grid(still[0].shape, still[0].affine)
        self.slice_times_s = still[0].slice_times_s

    def true_slice_motion(self, index):
        poses = [sum(jump.pose_at(at_s) for jump in self._jumps) for at_s in self._times_s(index)]
        return np.array(poses)

    def volumes(self):
        grid = self.grid
        history = SpinHistory(grid, self._still[0].tr_s, _GREY_T1_S, 75)
        for volume in self._still:
            poses = self.true_slice_motion(volume.index)
            movements, voxels = movements_of(poses, grid), volume.voxels
            if np.abs(poses).max() > 1e-6:
                voxels = self._moved(voxels, movements, np.degrees(poses[:, 3:5].sum(axis=1)))
            if self._is_harsh:
                voxels = voxels * history.gains(self._times_s(volume.index), movements)[..., 0]
            yield replace(volume, voxels=np.abs(voxels))

    def _times_s(self, index):
        return index * self._still[0].tr_s + np.array(self.slice_times_s)

    def _moved(self, voxels, movements, tilts_degrees):
        grid, gain = self.grid, 1.0
        seen_mm, back = grid.centres_mm(), np.linalg.inv(movements)
        from_mm = np.einsum("kab,ijkb->ijka", back[:, :3, :3], seen_mm) + back[:, :3, 3]
        if self._is_harsh:
            squares = np.square(from_mm - grid.centre_mm - [0, 45, -25]).sum(axis=3)
            from_mm[..., 1] += 0.2 * tilts_degrees * np.exp(-squares / (2 * 35**2))
            now, before = (
                1 + 0.3 * np.square((each - grid.centre_mm) / 80).sum(axis=3)
                for each in (seen_mm, from_mm)
            )
            gain = now / before
        at = grid.to_voxels(from_mm.reshape(-1, 3)).T
        return gain * ndimage.map_coordinates(voxels, at, mode="nearest").reshape(grid.shape)
