"""Which of a session's images are the BOLD runs to analyse."""

import fnmatch

import numpy as np

from rt.acquire.formats import reasons
from rt.acquire.formats.part import Part
from rt.core.arrays import Floats32
from rt.core.volume import Series
from rt.study.config import InputSettings


def reason_to_pass_over(part: Part, settings: InputSettings) -> str | None:
    """Naming a series in `input.series` overrules the guess that it is not BOLD."""
    if not part.is_magnitude:
        return reasons.NOT_MAGNITUDE
    if settings.series and not any(_matches(part.series, name) for name in settings.series):
        return "it is not listed in input.series"
    if part.not_bold and not is_named(part.series, settings):
        return part.not_bold
    if part.counts == "name" and looks_like_a_mask(part.voxels):
        return "it is a mask or an atlas"
    if part.is_scanner_corrected and not settings.moco:
        return "it is the scanner's motion-corrected copy, and input.moco is false"
    if settings.moco and not part.is_scanner_corrected:
        return "it is not motion-corrected by the scanner, and input.moco is true"
    if settings.echo not in ("combine", part.echo):
        return f"it is echo {part.echo}, and input.echo is {settings.echo}"
    return None


def is_named(series: Series, settings: InputSettings) -> bool:
    """Whether input.series has the series' number, or its whole description in any case."""
    names = {name.casefold() if isinstance(name, str) else name for name in settings.series}
    return bool({series.number, series.description.casefold()} & names)


def _matches(series: Series, wanted: int | str) -> bool:
    if isinstance(wanted, int):
        return series.number == wanted
    return fnmatch.fnmatchcase(series.description.casefold(), f"*{wanted.casefold()}*")


def title(series: Series) -> str:
    """For the start of a sentence."""
    article = "An" if series.format.startswith(("Analyze", "ISMRMRD", "MRD", "enhanced")) else "A"
    name = (
        f"{article} {series.format} series" if series.number is None else f"Series {series.number}"
    )
    return f"{name} ({series.description})" if series.description else name


def looks_like_a_mask(voxels: Floats32) -> bool:
    """Whether an (x, y, slice) image holds labels or probabilities, and not a scanner's signal."""
    flat = voxels.ravel(order="F")
    is_inside = flat > 0
    if not 0 < (n_inside := np.count_nonzero(is_inside)) < 0.6 * flat.size:
        return False
    # Noise makes neighbours differ in any real image.
    n_alike = np.count_nonzero(is_inside[1:] & (flat[1:] == flat[:-1]))
    is_of_weights = n_inside < 0.15 * flat.size and flat[is_inside].max() <= 1.001
    return bool(n_alike > 0.6 * n_inside or is_of_weights or np.ptp(flat[is_inside]) == 0)
