"""What goes wrong at real sites, applied to the volumes on their way out."""

import random
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from rt.core.errors import SettingsError
from rt.study.userfiles.text import suggestion
from sim_scanner.writers import File

FAULTS = {
    "slow": "every volume's last file is written in three pieces, with pauses",
    "presize": "every volume's last file is made full of zeros, then filled in pieces",
    "shuffle": "every volume's slice files go out in random order",
    "loss": "one volume is never sent",
    "truncate": "one volume's last file is cut off inside its header",
    "duplicate": "one volume is sent twice",
    "reorder": "two volumes change places",
    "burst": "ten volumes are held back, then sent at once",
    "junk": "files that are not images appear",
    "stall": "the scanner is silent for five TRs, at any speed",
    "abort": "the run ends in the middle of a volume",
}
_BURST_VOLUMES = 10
_STALL_TRS = 5
_JUNK = [
    File(".DS_Store", b"\0\0\0\1Bud1" + bytes(range(256)) * 4),
    File("Thumbs.db", b"\xd0\xcf\x11\xe0" + bytes(range(256)) * 4),
    File("physio.log", b"1 2 40 280 5002 2048 2051 2049\n" * 20),
]


@dataclass(frozen=True)
class Fault:
    name: str
    index: int


@dataclass(frozen=True)
class Delivery:
    """due_s: on the scanner's clock. delay_s: real seconds, whatever the speed."""

    index: int
    files: Sequence[File]
    due_s: float
    delay_s: float = 0.0
    manner: Literal["whole", "slow", "presize"] = "whole"


def parse_fault(text: str, n_volumes: int, known: Collection[str] = FAULTS) -> Fault:
    """`loss`, which happens halfway, or `loss@12`."""
    match = re.fullmatch(r"([a-z_]+)(?:[@:=](\d{1,6}))?", text.strip().lower().replace("-", "_"))
    if not match or match[1] not in known:
        raise SettingsError(f'Unknown fault "{text}". {suggestion(text, known)}')
    index = int(match[2]) if match[2] else (n_volumes - 1) // 2 * (match[1] != "task_motion")
    if index >= n_volumes:
        raise SettingsError(f'Fault "{text}" is past the run\'s {n_volumes} volumes.')
    return Fault(match[1], index)


def with_fault(deliveries: Iterable[Delivery], fault: Fault, tr_s: float) -> Iterator[Delivery]:
    name, held = fault.name, []
    for delivery in deliveries:
        since, files = delivery.index - fault.index, list(delivery.files)
        if name == "slow":
            delivery = replace(delivery, manner="slow")
        elif name == "presize":
            delivery = replace(delivery, manner="presize")
        elif name == "shuffle":
            delivery = replace(delivery, files=random.Random(since).sample(files, len(files)))
        elif name == "stall" and since >= 0:
            delivery = replace(delivery, delay_s=delivery.delay_s + _STALL_TRS * tr_s)
        elif name == "burst" and 0 <= since < _BURST_VOLUMES:
            delivery = replace(delivery, due_s=delivery.due_s + (_BURST_VOLUMES - since) * tr_s)
        elif since != 0:
            pass
        elif name == "loss":
            continue
        elif name == "reorder":
            held.append(replace(delivery, due_s=delivery.due_s + tr_s))
            continue
        elif name == "truncate":
            delivery = replace(delivery, files=[*files[:-1], _cut(files[-1], 200)])
        elif name == "duplicate":
            delivery = replace(delivery, files=files + [_copy(file) for file in files])
        elif name == "junk":
            delivery = replace(delivery, files=_JUNK + files)
        elif name == "abort":
            half = files[: len(files) // 2] or [_cut(files[0], len(files[0].content) // 2)]
            yield replace(delivery, files=half)
            return
        yield delivery
        while held:
            yield held.pop()
    yield from held


def _cut(file: File, n_bytes: int) -> File:
    return File(file.name, file.content[:n_bytes])


def _copy(file: File) -> File:
    """Formats that are ordered by name can only be repeated under the same name."""
    is_dicom = file.content[128:132] == b"DICM"
    return File(f"{file.name}.again", file.content) if is_dicom else file
