"""Order and identity from a file's name and folder, for formats whose headers have none."""

import hashlib
import os
import re
from pathlib import Path

# SPM's converter writes <series>-<acquisition>-<instance>-<echo>, of which two count up.
_SPM = re.compile(r"(.*-\d{4}-)(\d{5})-\d{6}(-\d+\..*)")
_COUNTER = re.compile(
    r"(vol(ume)?|dyn(amic)?|dump|img|image|frame)[-_ ]?$|[-_][dvt]$", re.IGNORECASE
)
# Numbers that name something else: sub-01, echo-2, e1, T1. A code such as P012 seldom counts.
_LABEL = re.compile(r"(^|[^a-zA-Z])((sub|ses|run|echo|series)-?|e|T)$")
_CODE = re.compile(r"(^|[^a-zA-Z])([PS]|(?i:subj(ect)?|pat(ient)?|ppt|id)[-_]?)$")
_ECHO = re.compile(r"(?:(?<=[-_]e)|(?<=echo-)|(?<=echo)|(?<=\d{5}-\d{6}-))\d{1,2}(?=[-_.])")


def split_number(name: str, folder: Path | None = None) -> tuple[str, int | None]:
    """The name with "#" for the number, which all of a run's files share, and the number.

    Of several numbers, the one counts that changes among the files in `folder`, if any does.
    """
    if spm := _SPM.fullmatch(name):
        return f"{spm[1]}#{spm[3]}", int(spm[2])

    def likelihood(digits: re.Match[str]) -> tuple[bool, bool, bool, int]:
        before = name[: digits.start()]
        return (
            bool(_COUNTER.search(before)),
            not _CODE.search(before),
            len(digits[0]) >= 3,
            len(before),
        )

    groups = _numbers_in(name)
    ranked = sorted(groups, key=likelihood, reverse=True)
    if not ranked:
        return name, None
    best = ranked[0]
    if folder and len(ranked) > 1 and not _neighbour(folder, best):
        best = next(
            (each for each in ranked[1:] if _counts(folder, each, groups.index(best))), best
        )
    return f"{name[: best.start()]}#{name[best.end() :]}", int(best[0])


def split_echo(name: str) -> tuple[str, int | None]:
    """The name as its first echo would have it, and the echo that it names."""
    echo = _ECHO.search(name)
    if not echo or not int(echo[0]):
        return name, None
    return with_echo(name, 1), int(echo[0])


def with_echo(name: str, echo: int) -> str:
    """The name of another echo's file."""
    return _ECHO.sub(lambda own: str(echo).zfill(len(own[0])), name, count=1)


def _numbers_in(name: str) -> list[re.Match[str]]:
    groups = re.finditer(r"[0-9]+(?![0-9A-Za-z])", name)
    return [digits for digits in groups if not _LABEL.search(name[: digits.start()])]


def _neighbour(folder: Path, digits: re.Match[str]) -> str | None:
    """A file whose name differs only in this number, and by little."""
    before, after = digits.string[: digits.start()], digits.string[digits.end() :]
    for number in (int(digits[0]) + step for step in (-1, 1, -2, 2) if int(digits[0]) + step >= 0):
        for text in dict.fromkeys((str(number).zfill(len(digits[0])), str(number))):
            if os.path.exists(folder / f"{before}{text}{after}"):  # noqa: PTH110 - a share may err
                return f"{before}{text}{after}"
    return None


def _counts(folder: Path, digits: re.Match[str], likeliest: int) -> bool:
    """The number that tells runs apart changes too, but the run before shows which counts."""
    other = _neighbour(folder, digits)
    return other is not None and not _neighbour(folder, _numbers_in(other)[likeliest])


def folder_uid(path: Path, label: str) -> str:
    """An identity for files that have none but their folder, which must not be given away."""
    return hashlib.sha256(os.fsencode(f"{path.absolute().parent}/{label}")).hexdigest()[:16]
