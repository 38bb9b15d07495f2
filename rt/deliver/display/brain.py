"""Slices and projections of a volume, turned so that up is front or top, and laid out on a page."""

import math
from dataclasses import dataclass, replace

import numpy as np
from nibabel import orientations
from scipy import ndimage

from rt.core.arrays import Array, Booleans, Floats
from rt.core.geometry import Grid
from rt.deliver.display.colours import Scale, faded
from rt.deliver.display.underlays import EDGE_COLOUR, Underlay
from rt.deliver.display.wording import whole_mm

Voxel = tuple[int, int, int]
Box = tuple[float, float, float, float]  # left, top, width, height
# For slices along x, y and z: the axes that run across and up.
_PLANES = {0: (1, 2), 1: (0, 2), 2: (0, 1)}
_ENDS = ("LR", "PA", "IS")


@dataclass(frozen=True, eq=False)
class Overlay:
    """`values` colour the voxels that are `shown`; `z` gives their sign and which is in front.

    Other voxels fade in with their `evidence`, which is z in the direction that is tested.
    """

    z: Array
    values: Array
    shown: Booleans
    scale: Scale
    evidence: Array | None = None

    @classmethod
    def of_pattern(cls, pattern: Array) -> "Overlay":
        """A decoder's (x, y, slice) pattern, where it has a third of its greatest size."""
        shown = np.abs(pattern) > np.abs(pattern).max() / 3
        return cls(pattern, pattern, shown, Scale.of(pattern[shown]))


@dataclass(frozen=True)
class Panel:
    """One slice along a world axis or, with no `place`, the projection along it."""

    axis: int
    place: int | None
    box: Box = (0, 0, 0, 0)


class Brain:
    """A grid seen along the world axes nearest its own, cropped to the head. Nothing is resliced.

    A "place" counts voxels from the left, back and bottom of that crop.
    """

    def __init__(
        self, grey: Array, affine: Floats, is_oriented: bool, is_radiological: bool
    ) -> None:
        nx, ny, nz = grey.shape
        self.grid = Grid((nx, ny, nz), affine)
        self.is_oriented = is_oriented
        self._is_radiological = is_radiological
        self._turn = orientations.io_orientation(affine)
        self.slice_axis = int(self._turn[2, 0])
        self._voxel_mm = self.grid.voxel_mm[np.argsort(self._turn[:, 0])]
        self._crop = [slice(None)] * 3
        head = self._upright(grey) > 30
        for axis in range(3) if head.any() else ():
            filled = np.flatnonzero(head.any(axis=_PLANES[axis]))
            if axis != self.slice_axis:
                self._crop[axis] = slice(max(filled[0] - 3, 0), filled[-1] + 4)
        self._number_the_places()

    def with_all_of(self, mask: Booleans) -> "Brain":
        """Itself, uncropped if the crop would hide part of the mask."""
        if np.count_nonzero(self._upright(mask)) < np.count_nonzero(mask):
            self._crop = [slice(None)] * 3
            self._number_the_places()
        return self

    def sides(self, axis: int) -> str:
        """The letters at a panel's left, right, bottom and top."""
        across, up = _PLANES[axis]
        letters = _ENDS[across][:: -1 if self._is_flipped(axis) else 1] + _ENDS[up]
        return letters if self.is_oriented else "????"

    def size_mm(self, axis: int) -> tuple[float, float]:
        width_mm, height_mm = (self.counts[k] * float(self._voxel_mm[k]) for k in _PLANES[axis])
        return width_mm, height_mm

    def caption(self, panel: Panel) -> str:
        """The slice's position in mm. An oblique one has no one height, and gets its index."""
        if panel.place is None:
            return ""
        middle = [count // 2 for count in self.counts]
        middle[panel.axis] = panel.place
        voxel, own = self.voxel_at(middle), self._turn[:, 0].tolist().index(panel.axis)
        at_mm = whole_mm(self.grid.to_world(np.array(voxel))[panel.axis])
        is_straight = abs(self.grid.affine[panel.axis, own]) > 0.999 * self.grid.voxel_mm[own]
        if self.is_oriented and panel.axis == 0:
            return f"{'L ' * (at_mm < 0)}{'R ' * (at_mm > 0)}{abs(at_mm)} mm"
        return (
            f"{'xyz'[panel.axis]} {at_mm}"
            if is_straight and self.is_oriented
            else f"slice {voxel[own]}"
        )

    def voxel_at(self, place: list[int]) -> Voxel:
        number = self._numbers[tuple(np.clip(place, 0, np.subtract(self.counts, 1)))]
        i, j, k = map(int, np.unravel_index(number, self.grid.shape))
        return i, j, k

    def place_of(self, voxel: Voxel) -> list[int]:
        place = [0, 0, 0]
        for own, (axis, direction) in enumerate(self._turn.astype(int)):
            at = voxel[own] if direction > 0 else self.grid.shape[own] - 1 - voxel[own]
            place[axis] = int(at - (self._crop[axis].start or 0))
        return place

    def point_of(self, panel: Panel, place: list[int]) -> tuple[float, float]:
        """On the page."""
        (left, top, width, height), (across, up) = panel.box, _PLANES[panel.axis]
        x, y = ((place[k] + 0.5) / self.counts[k] for k in (across, up))
        return left + width * (1 - x if self._is_flipped(panel.axis) else x), top + height * (1 - y)

    def place_at(self, panel: Panel, x: float, y: float, depth: int) -> list[int]:
        """The reverse of `point_of`. `depth` is used where the panel is a projection."""
        (left, top, width, height), (across, up) = panel.box, _PLANES[panel.axis]
        share = (x - left) / width
        place = [depth if panel.place is None else panel.place] * 3
        place[across] = int(
            (1 - share if self._is_flipped(panel.axis) else share) * self.counts[across]
        )
        place[up] = int((1 - (y - top) / height) * self.counts[up])
        return np.clip(place, 0, np.subtract(self.counts, 1)).tolist()

    def strongest_along(self, axis: int, place: list[int], overlay: Overlay) -> list[int]:
        ray = tuple(slice(None) if k == axis else at for k, at in enumerate(place))
        heights = np.abs(self._upright(overlay.z)[ray]) * self._upright(overlay.shown)[ray]
        return [
            int(heights.argmax()) if k == axis and heights.any() else at
            for k, at in enumerate(place)
        ]

    def underlay(self, panel: Panel, underlay: Underlay) -> Array:
        """(row, column) bytes from the top left, with a third axis of colours if it has edges."""
        if panel.place is None:
            thickness = self._upright(underlay.grey).mean(axis=panel.axis)
            return self._flat(
                panel, (115 * np.sqrt(thickness / (thickness.max() or 1))).astype(np.uint8)
            )
        grey = self._slice(panel, underlay.grey)
        if underlay.outlined is None:
            return grey
        # Both are enlarged, so that the line is thinner than a voxel.
        inside = (
            ndimage.zoom(
                self._slice(panel, underlay.outlined).astype(np.float32),
                2,
                order=1,
                mode="nearest",
                grid_mode=True,
            )
            > 0.5
        )
        grey = ndimage.zoom(
            grey, np.divide(inside.shape, grey.shape), order=1, mode="nearest", grid_mode=True
        )
        edge = inside & ~ndimage.binary_erosion(inside)
        return np.where(edge[..., None], np.array(EDGE_COLOUR, np.uint8), grey[..., None])

    def _slice(self, panel: Panel, voxels: Array) -> Array:
        upright = self._upright(voxels)
        parts = upright.shape[panel.axis] // self.counts[panel.axis]
        return self._flat(
            panel, _plane(upright, panel.axis, (panel.place or 0) * parts + parts // 2)
        )

    def overlay(self, panel: Panel, overlay: Overlay) -> Array:
        """(row, column, 4) bytes."""
        layers = [self._upright(each) for each in (overlay.z, overlay.values, overlay.shown)]
        if panel.place is None:
            front = (np.abs(layers[0]) * layers[2]).argmax(axis=panel.axis, keepdims=True)
            layers = [np.take_along_axis(each, front, panel.axis) for each in layers]
        z, values, shown = (
            self._flat(panel, _plane(each, panel.axis, panel.place or 0)) for each in layers
        )
        picture = np.zeros((*shown.shape, 4), np.uint8)
        picture[shown, :3], picture[shown, 3] = overlay.scale.colours(values[shown], z[shown]), 255
        return picture

    def faint_overlay(self, panel: Panel, overlay: Overlay) -> Array:
        """The same for a slice's voxels whether or not they are shown, by their evidence."""
        assert overlay.evidence is not None
        return faded(self._slice(panel, overlay.evidence), self._slice(panel, overlay.z))

    def outline(self, panel: Panel, region: Booleans) -> list[tuple[float, float, float, float]]:
        """The lines around a region, on the page."""
        upright, (left, top, width, height) = self._upright(region), panel.box
        is_projected = panel.place is None
        plane = (
            upright.any(panel.axis)
            if is_projected
            else np.take(upright, panel.place or 0, panel.axis)
        )
        inside = np.pad(self._flat(panel, np.asarray(plane)), 1)
        dy, dx = height / (inside.shape[0] - 2), width / (inside.shape[1] - 2)
        upright_edges = np.argwhere(inside[1:-1, 1:] != inside[1:-1, :-1]) * (dy, dx) + (top, left)
        level_edges = np.argwhere(inside[1:, 1:-1] != inside[:-1, 1:-1]) * (dy, dx) + (top, left)
        return [(x, y, x, y + dy) for y, x in upright_edges] + [
            (x, y, x + dx, y) for y, x in level_edges
        ]

    def three_planes(self, place: list[int] | None, box: Box, gap: float) -> list[Panel]:
        """At one scale: in a row, or with the axial plane beside the other two."""
        panels = [Panel(axis, None if place is None else place[axis]) for axis in range(3)]
        ways = ([panels[:1], panels[1:2], panels[2:]], [panels[:2], panels[2:]])
        return max(
            (self._in_columns(way, box, gap) for way in ways), key=lambda laid: laid[0].box[2]
        )

    def mosaic(self, box: Box, gap: float, most: int | None = None) -> list[Panel]:
        """The acquired slices, or the `most` that are spread evenly through them."""
        count, (left, top, width, height) = self.counts[self.slice_axis], box
        places = np.unique(np.linspace(0, count - 1, min(count, most or count)).round().astype(int))
        width_mm, height_mm = self.size_mm(self.slice_axis)

        def scale(n_columns: int) -> float:
            n_rows = math.ceil(len(places) / n_columns)
            return min((width / n_columns - gap) / width_mm, (height / n_rows - gap) / height_mm)

        n_columns = max(range(1, len(places) + 1), key=scale)
        wide, high = (max(scale(n_columns), 1e-3) * mm for mm in (width_mm, height_mm))
        left += (width - n_columns * (wide + gap) + gap) / 2
        top += (height - math.ceil(len(places) / n_columns) * (high + gap)) / 2 + gap
        return [
            Panel(
                self.slice_axis,
                int(place),
                (
                    left + n % n_columns * (wide + gap),
                    top + n // n_columns * (high + gap),
                    wide,
                    high,
                ),
            )
            for n, place in enumerate(places)
        ]

    def _in_columns(self, columns: list[list[Panel]], box: Box, gap: float) -> list[Panel]:
        left, top, width, height = box
        widths_mm = [max(self.size_mm(p.axis)[0] for p in column) for column in columns]
        heights_mm = [sum(self.size_mm(p.axis)[1] for p in column) for column in columns]
        scales = [(height - gap * len(c)) / mm for c, mm in zip(columns, heights_mm, strict=True)]
        scale = max(min((width - gap * len(columns)) / sum(widths_mm), *scales), 1e-3)
        slack, laid = (width - scale * sum(widths_mm)) / len(columns), []
        for column, wide_mm, high_mm in zip(columns, widths_mm, heights_mm, strict=True):
            y = top + (height - scale * high_mm - gap * (len(column) - 1)) / 2
            for panel in column:
                wide, high = (scale * mm for mm in self.size_mm(panel.axis))
                laid.append(
                    replace(panel, box=(left + (slack + scale * wide_mm - wide) / 2, y, wide, high))
                )
                y += high + gap
            left += slack + scale * wide_mm
        return laid

    def _number_the_places(self) -> None:
        """Note which voxel lies at each place of the crop, and how many places each axis has."""
        numbers = np.arange(math.prod(self.grid.shape), dtype=np.int32)
        self._numbers = self._upright(numbers.reshape(self.grid.shape))
        self.counts: tuple[int, ...] = self._numbers.shape

    def _upright(self, voxels: Array) -> Array:
        """`voxels` may split each of the grid's into several."""
        parts = (np.array(voxels.shape) // self.grid.shape)[np.argsort(self._turn[:, 0])]
        crop = [
            slice(c.start and c.start * n, c.stop and c.stop * n)
            for c, n in zip(self._crop, parts, strict=True)
        ]
        return orientations.apply_orientation(voxels, self._turn)[tuple(crop)]

    def _is_flipped(self, axis: int) -> bool:
        return self._is_radiological and axis != 0

    def _flat(self, panel: Panel, plane: Array) -> Array:
        return np.ascontiguousarray(plane.T[::-1, :: -1 if self._is_flipped(panel.axis) else 1])


def heart_of(inside: Booleans) -> Voxel:
    """A voxel in a region's thickest part. Its middle may lie between two pieces of it."""
    density = ndimage.uniform_filter(inside.astype(np.float32), 3) * inside
    i, j, k = map(int, np.unravel_index(density.argmax(), inside.shape))
    return i, j, k


def _plane(voxels: Array, axis: int, place: int) -> Array:
    """As `np.take`, which would first copy the whole of a turned volume."""
    return np.array(np.moveaxis(voxels, axis, 0)[place])
