"""Tells echoes apart where the headers do not number them, and combines them as edition 2 does."""

from dataclasses import replace

import numpy as np

from rt.acquire.formats.part import Part
from rt.acquire.sources.assembly import position_mm
from rt.core.arrays import Floats32
from rt.core.echoes import echo_weights
from rt.core.errors import BadFile


class EchoSorter:
    """GE's research sequences write each slice once for each echo, and all as echo 1."""

    def __init__(self) -> None:
        self._copies: dict[tuple[int, float], dict[int, Part]] = {}
        self._has_copies = self._has_none = False

    def add(self, part: Part) -> list[Part]:
        """The slices whose echo is now known."""
        if part.echo_rank is None:
            return [part]
        if self._has_none:
            return [replace(part, n_echoes=1)]
        copies = self._copies.setdefault(place := (part.number, position_mm(part)), {})
        copies[part.echo_rank] = part
        self._has_copies |= len(copies) > 1
        if len(copies) >= (part.n_echoes or 1):
            del self._copies[place]
            return [replace(copies[rank], echo=k) for k, rank in enumerate(sorted(copies), start=1)]
        # The tag that counts the echoes is free for other sequences to use otherwise.
        has_gone_on = len({number for number, _ in self._copies}) > 1
        return self.flush() if has_gone_on and part.counts == "volumes" else []

    def flush(self) -> list[Part]:
        """The slices in hand, as single echoes, if none has ever come twice."""
        if self._has_copies or not self._copies:
            return []
        held, self._copies, self._has_none = self._copies, {}, True
        return [replace(part, n_echoes=1) for copies in held.values() for part in copies.values()]

    def unfinished(self) -> dict[int, str]:
        """What each incomplete volume has."""
        return {number: "some of its echoes" for number, _ in self._copies}


class EchoCombiner:
    """Weights echoes by TE exp(-TE / T2*) (Posse et al., 1999), with the first volume's T2*."""

    def __init__(self) -> None:
        self._groups: dict[int, dict[int, Part]] = {}
        self._weights: Floats32 | None = None

    def add(self, part: Part) -> Part | None:
        if (part.n_echoes or 1) == 1:
            if part.echo > 1:
                raise BadFile(
                    "is a later echo, but no header says how many there are; set input.echo"
                )
            return part
        group = self._groups.setdefault(part.number, {})
        group[part.echo] = part
        if len(group) < (part.n_echoes or 1):
            return None
        del self._groups[part.number]
        echoes = [group[echo] for echo in sorted(group)]
        times_s = np.array([echo.echo_time_s or 0.0 for echo in echoes])
        if not (np.diff(times_s, prepend=0) > 0).all() or len({e.voxels.shape for e in echoes}) > 1:
            raise BadFile("has echoes that cannot be combined; set input.echo")
        voxels = np.array([echo.voxels.T for echo in echoes])
        if self._weights is None or self._weights.shape != voxels.shape or not part.number:
            self._weights = echo_weights(voxels, times_s)
        return replace(echoes[0], voxels=(voxels * self._weights).sum(axis=0).T)

    def unfinished(self) -> dict[int, str]:
        return {
            number: f"{len(group)} of its {next(iter(group.values())).n_echoes} echoes"
            for number, group in self._groups.items()
        }
