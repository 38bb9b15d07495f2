"""A contrast's maps at one volume."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rt.arrays import Array, Floats
from rt.preprocess.voxels import VoxelOrder


@dataclass(frozen=True, eq=False)
class Maps(Mapping[str, Floats]):
    """Kind ("z", "t", "effect", "thresholded", ...) to an (x, y, slice) image, 0 off the mask.

    index: the last volume taken in.
    df: residual degrees of freedom (the lowest, if slices differ).
    threshold_z: the least z that survives the study's inference, or None if none could.
    """

    contrast: str
    index: int
    df: float
    threshold_z: float | None
    is_two_sided: bool
    vectors: Mapping[str, Array]
    order: VoxelOrder

    def summary(self) -> dict[str, Any]:
        """As plain JSON values, for run.json and the stream alike."""
        return {
            "index": self.index,
            "df": self.df,
            "threshold_z": self.threshold_z,
            "two_sided": self.is_two_sided,
        }

    def __getitem__(self, kind: str) -> Floats:
        if kind != "thresholded":
            return self.order.scatter(self.vectors[kind])
        z = self.vectors["z"]
        height = abs(z) if self.is_two_sided else z
        survives = False if self.threshold_z is None else height >= self.threshold_z
        return self.order.scatter(z * survives)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.vectors, "thresholded"])

    def __len__(self) -> int:
        return len(self.vectors) + 1
