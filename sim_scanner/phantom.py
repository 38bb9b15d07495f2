"""A simulated run whose activation, motion, drift and noise are known."""

import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from rt.core.arrays import Floats, Shape
from rt.core.files import replace_file
from rt.core.geometry import Grid
from rt.core.volume import Series, Volume
from rt.deliver.record.images import write_image
from rt.study.design.events import Event
from sim_scanner import truth
from sim_scanner.artefacts import ARTEFACTS, with_artefacts, with_movements
from sim_scanner.body import Body
from sim_scanner.faults import Fault, parse_fault
from sim_scanner.nods import Nod, SpinHistory
from sim_scanner.participant import Participant
from sim_scanner.physics import T1_S, Physics
from sim_scanner.responses import Hrf, response_to

# Centres in MNI mm. The hand area is on one side only, so that a mirrored map cannot pass.
_CENTRES_MM = {
    "visual": [(-12.0, -88.0, 2.0), (12.0, -88.0, 2.0)],
    "left_hand": [(38.0, -22.0, 54.0)],
}
_RADIUS_MM, _RIM_MM = 11.0, 3.0
_FIRST_ONSET_S, _BLOCK_S, _REST_S = 12.0, 16.0, 12.0
_FIELD_CENTRE_MM = np.array([0.0, -18.0, 16.0])
_TILT_DEGREES = 8.0
SliceOrder = Literal["interleaved", "ascending", "descending"]


@dataclass(frozen=True, eq=False)
class Phantom:
    """A head that looks at a screen and moves its left hand, in alternating blocks.

    motion_mm, motion_degrees: the largest of any one parameter, in a random walk. By default
        0.6 in 120 volumes, and less in fewer, so that the head is as calm in a short run.
    motion: a (volume, 6) array in mm and radians, to use instead.
    head: 0 for the MNI template; any other number gives a head of another shape.
    position: where the head lies at first, as three shifts in mm and three turns in radians.
    artefacts: such as "jump" (halfway) or "spike@30".
    hrf: "spm", "glover", "balloon", or an impulse response with a value for each second.
    physics: without it, tissues have fixed levels and the noise is Gaussian.
    participant: makes one condition's activation follow the feedback of a running engine.
    task: events to follow instead. Their conditions take turns at the two active places.
    nods: fast movements on top of `motion`. Each slice sees the head as it lies at its moment.
    slice_order: "interleaved", "ascending" or "descending", with `multiband` slices at a time.
    """

    n_volumes: int = 120
    shape: Shape = (64, 64, 36)
    voxel_mm: float = 3.0
    tr_s: float = 2.0
    activation_percent: float = 3.0
    motion_mm: float | None = None
    motion_degrees: float | None = None
    motion: Floats | None = None
    drift_percent: float = 1.5
    tsnr: float = 60.0
    autocorrelation: float = 0.3
    seed: int = 0
    artefacts: tuple[str, ...] = ()
    head: int = 0
    position: tuple[float, ...] = (0.0,) * 6
    hrf: Hrf = "spm"
    physics: Physics | None = None
    participant: Participant | None = None
    task: tuple[Event, ...] | None = None
    nods: tuple[Nod, ...] = ()
    slice_order: SliceOrder = "interleaved"
    multiband: int = 1

    @cached_property
    def grid(self) -> Grid:
        affine = np.eye(4)
        tilt = Rotation.from_euler("x", _TILT_DEGREES, degrees=True).as_matrix()
        affine[:3, :3] = tilt * (self.voxel_mm * np.array([-1, -1, 1]))
        affine[:3, 3] = _FIELD_CENTRE_MM - affine[:3, :3] @ (np.array(self.shape) - 1) / 2
        return Grid(self.shape, affine)

    @cached_property
    def slice_times_s(self) -> tuple[float, ...]:
        """When each slice is acquired, from the start of its volume."""
        shots = list(range(-(-self.shape[2] // self.multiband)))
        orders = {
            "interleaved": shots[::2] + shots[1::2],
            "ascending": shots,
            "descending": shots[::-1],
        }
        turns = np.resize(np.argsort(orders[self.slice_order]), self.shape[2])
        return tuple(np.round(turns * self.tr_s / len(shots), 4).tolist())

    @cached_property
    def body(self) -> Body:
        """Its pulse and breath, which show in the images only with `physics`."""
        return Body(self.physics or Physics(), self.events)

    def true_slice_motion(self, index: int) -> Floats:
        """(slice, 6) for a volume. `true_motion` holds at its middle, and has no nods."""
        motion, times_s = self.true_motion, index * self.tr_s + np.array(self.slice_times_s)
        is_smooth = self.physics and self.physics.slice_motion
        at = times_s / self.tr_s - 0.5 if is_smooth else np.full(len(times_s), index)
        poses = np.column_stack([np.interp(at, np.arange(len(motion)), each) for each in motion.T])
        for nod in self._nods:
            poses += [nod.pose_at(time_s) for time_s in times_s]
        return poses

    @cached_property
    def events(self) -> list[Event]:
        if self.task is not None:
            places = itertools.cycle(_CENTRES_MM)
            place_of = dict(
                zip(dict.fromkeys(e.condition for e in self.task), places, strict=False)
            )
            return [replace(event, condition=place_of[event.condition]) for event in self.task]
        end_s = max(self.n_volumes * self.tr_s - _BLOCK_S, _FIRST_ONSET_S + 2 * _BLOCK_S)
        onsets_s = np.arange(_FIRST_ONSET_S, end_s, _BLOCK_S + _REST_S).tolist()
        names = list(_CENTRES_MM)
        return [Event(at_s, _BLOCK_S, names[k % 2]) for k, at_s in enumerate(onsets_s)]

    @cached_property
    def true_motion(self) -> Floats:
        """(volume, 6) from the first volume, in the convention of volumes.tsv."""
        walk = self._wander() if self.motion is None else self.motion
        middles_s = (np.arange(len(walk)) + 0.5) * self.tr_s
        since_s = middles_s[:, None] - [event.onset_s for event in self.events]
        is_during = (since_s >= 0) & (since_s < [event.duration_s for event in self.events])
        return with_movements(walk, self._faults, np.asarray(is_during.any(axis=1)))

    @cached_property
    def _faults(self) -> list[Fault]:
        return [parse_fault(text, self.n_volumes, ARTEFACTS) for text in self.artefacts]

    @cached_property
    def _nods(self) -> list[Nod]:
        indices = [fault.index for fault in self._faults if fault.name == "nod"]
        return [*self.nods, *(Nod((k + 0.2) * self.tr_s, 3.0, 0.6 * self.tr_s) for k in indices)]

    def _wander(self) -> Floats:
        random = np.random.default_rng([self.seed, 1])
        steps = random.normal(size=(self.n_volumes, 6))
        walk = np.cumsum(steps, axis=0) - steps[0]
        usual = 0.6 * min(self.n_volumes / 120, 1) ** 0.5
        mm, degrees = (usual if n is None else n for n in (self.motion_mm, self.motion_degrees))
        for part, largest in ((slice(3), mm), (slice(3, 6), np.radians(degrees))):
            walk[:, part] *= largest / max(np.abs(walk[:, part]).max(), 1e-12)
        return walk

    def true_activation(self, condition: str, movement: Floats | None = None) -> Floats:
        """The percent change of each voxel in a long block."""
        from sim_scanner.head import from_template

        movement = self._movement(np.array(self.position)) if movement is None else movement
        to_head = np.linalg.solve(movement, self.grid.affine)
        weights = np.zeros(self.shape, order="F")
        reach = (_RADIUS_MM + _RIM_MM) / self.voxel_mm + 1
        for centre_mm in _CENTRES_MM[condition]:
            in_head_mm = from_template(np.array(centre_mm), self.head)
            centre = np.linalg.solve(to_head, [*in_head_mm, 1])[:3]
            ends = np.clip([centre - reach, centre + reach + 1], 0, self.shape).astype(int)
            box = tuple(slice(*pair) for pair in ends.T)
            squares = sum((axis - at) ** 2 for axis, at in zip(np.ogrid[box], centre, strict=True))
            depth_mm = _RADIUS_MM - self.voxel_mm * np.sqrt(squares)
            weights[box] = np.maximum(weights[box], np.clip(depth_mm / _RIM_MM + 0.5, 0, 1))
        return self.activation_percent * weights

    def volumes(self) -> Iterator[Volume]:
        """Whole numbers, as a scanner stores them."""
        if not self.participant:
            yield from self._volumes(lambda index: {})
            return
        condition = self.participant.condition
        with self.participant.watching(self.events, self.tr_s) as gain_at:
            yield from self._volumes(lambda index: {condition: gain_at(index)})

    def _volumes(self, gains_at: Callable[[int], dict[str, float]]) -> Iterator[Volume]:
        from sim_scanner.head import BRAIN_LEVEL, image_of_head  # compiles a kernel

        series = Series(description="phantom", format="phantom", expected_volumes=self.n_volumes)
        end_s = (self.n_volumes + 1) * self.tr_s
        responses = {
            name: response_to([e for e in self.events if e.condition == name], self.hrf, end_s)
            for name in _CENTRES_MM
        }
        slope = np.linspace(0.5, 1.5, self.shape[1])[:, None]  # drift differs from front to back
        real, imaginary = (self._noise(stream, BRAIN_LEVEL / self.tsnr) for stream in (2, 5))
        history = None
        if self.physics and self.physics.spin_history:
            history = SpinHistory(self.grid, self.tr_s, T1_S, self.physics.flip_degrees)
        for index, parameters in enumerate(self.true_motion[: self.n_volumes]):
            gains = gains_at(index)
            slice_s = index * self.tr_s + np.array(self.slice_times_s)
            poses = self.true_slice_motion(index)
            is_nodding = bool(self._nods) and bool(np.ptp(poses, axis=0).any())
            movements = (
                np.array([self._placed(pose) for pose in poses])
                if self.physics or is_nodding
                else None
            )
            movement = self._placed(poses[0] if movements is None else parameters)
            percent = sum(
                self._activation(name, movement, movements if is_nodding else None)
                * response(slice_s)
                * gains.get(name, 1)
                for name, response in responses.items()
            )
            minutes = index * self.tr_s / 60
            drift = self.drift_percent * slope * (np.tanh(minutes / 4) + 0.2 * np.sin(minutes))
            change = 1 + (percent + drift) / 100
            if self.physics and movements is not None:
                others = [fault for fault in self._faults if fault.name != "spike"]
                spikes = [f for f in self._faults if f.name == "spike" and f.index == index]
                voxels = self._excited(self.physics, index, slice_s, movements, history) * change
                voxels = with_artefacts(voxels, index, others, BRAIN_LEVEL)
                noise = next(real) + 1j * next(imaginary)
                voxels = self.physics.acquire(voxels, noise, [self.shape[2] // 2] * len(spikes))
            else:
                head = (
                    image_of_head(self.grid, movement, self.head)
                    if movements is None
                    else self._by_slice(movements)
                )
                voxels = head * change
                voxels = with_artefacts(voxels, index, self._faults, BRAIN_LEVEL) + next(real)
            voxels = np.round(np.abs(voxels))
            yield Volume(voxels, self.grid.affine, index, self.tr_s, self.slice_times_s, series)

    def _noise(self, stream: int, deviation: float) -> Iterator[Floats]:
        random, rho = np.random.default_rng([self.seed, stream]), self.autocorrelation
        noise = random.normal(size=self.shape[::-1]).T
        while True:
            noise = rho * noise + np.sqrt(1 - rho**2) * random.normal(size=self.shape[::-1]).T
            yield noise * deviation

    def _activation(self, name: str, movement: Floats, of_slices: Floats | None) -> Floats:
        if of_slices is None:
            return self.true_activation(name, movement)
        return np.stack([self.true_activation(name, m)[..., k] for k, m in enumerate(of_slices)], 2)

    def _excited(
        self,
        physics: Physics,
        index: int,
        slice_s: Floats,
        movements: Floats,
        history: SpinHistory | None,
    ) -> Floats:
        levels = physics.tissue_levels(index, self.tr_s) * (1 + self.body.percent(slice_s) / 100)
        shares = np.stack([self._by_slice(movements, tissue) for tissue in range(3)], axis=3)
        return (shares * levels * (history.gains(slice_s, movements) if history else 1)).sum(axis=3)

    def _by_slice(self, movements: Floats, tissue: int | None = None) -> Floats:
        from sim_scanner.head import image_of_head

        slices = []
        for number, movement in enumerate(movements):
            affine = self.grid.affine.copy()
            affine[:, 3] += number * affine[:, 2]
            grid = Grid((*self.shape[:2], 1), affine)
            slices.append(image_of_head(grid, movement, self.head, tissue=tissue))
        return np.concatenate(slices, axis=2)

    def t1(self) -> Volume:
        """With skull, scalp, noise and uneven brightness; before `position` moves the head."""
        from sim_scanner.head import image_of_head

        affine = np.diag([1.5, 1.5, 1.5, 1])
        affine[:3, 3] = -96, -132, -80
        voxels = image_of_head(Grid((128, 152, 124), affine), np.eye(4), self.head, is_t1=True)
        voxels *= np.linspace(0.85, 1.15, 152, dtype=np.float32)[:, None]
        noise = np.random.default_rng([self.seed, 4]).normal(0, 20, voxels.shape)
        return Volume(np.round(np.abs(voxels + noise)), affine, 0, series=Series(description="T1"))

    def write_events(self, path: Path) -> None:
        truth.write_events(path, self.events)

    def write_truth(self, folder: Path) -> None:
        maps = {name: self.true_activation(name) for name in _CENTRES_MM}
        truth.write_truth(folder, self.events, maps, self.grid.affine, self.true_motion)
        if self.head:
            t1 = self.t1()
            write_image(folder / "T1w.nii.gz", t1.voxels, t1.affine)
        facts = {
            name: getattr(self, name)
            for name in self.__dataclass_fields__
            if name not in ("motion", "task")
        }
        facts |= {"slice_times_s": self.slice_times_s, "centres_mm": _CENTRES_MM}
        replace_file(folder / "truth.json", json.dumps(facts, indent=2, default=_plain).encode())

    def _placed(self, parameters: Floats) -> Floats:
        return self._movement(parameters) @ self._movement(np.array(self.position))

    def _movement(self, parameters: Floats) -> Floats:
        """It shares no code with the engine, so that a test of the engine means something."""
        movement = np.eye(4)
        movement[:3, :3] = rotation = Rotation.from_euler("XYZ", parameters[3:]).as_matrix()
        movement[:3, 3] = _FIELD_CENTRE_MM - rotation @ _FIELD_CENTRE_MM + parameters[:3]
        return movement


def _plain(value: Any) -> object:
    return str(value) if isinstance(value, Path) else vars(value)
