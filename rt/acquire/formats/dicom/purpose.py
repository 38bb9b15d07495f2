"""Whether a series is a BOLD run, by what its headers say of its sequence."""

import re

from rt.acquire.formats import reasons
from rt.acquire.formats.dicom import ge, tags
from rt.acquire.formats.dicom.elements import Header
from rt.acquire.formats.dicom.makers import maker_of
from rt.acquire.formats.dicom.siemens import Protocol

_NAMES = ("SequenceName", "PulseSequenceName", 0x20011020)
PHILIPS_LABEL, _GE_SEQUENCE, _GE_FAMILY = 0x20051429, 0x0019109C, 0x0019109E
_ASL = re.compile(r"(?i)(?<![a-z])(3d|p|pc|c)?asl(?![a-z])")
_FIELD_MAP = re.compile(r"(?i)(?<![a-z])fmap|field.?map|topup|distortion.?map|pepolar")
_DIFFUSION, _ECHO_PLANAR = re.compile(r"(?i)ep_b\d|dti|dwi"), re.compile(r"(?i)epi|epfid")
_OTHER_SEQUENCES = re.compile(
    r"(?<![a-zA-Z])(fm|fl|tfl|tfi|tse|spc|se)r?[23]d|\b(T[12])?(FFE|TFE|TSE|SE)\b"
)
_MOST_FIELD_MAP_VOLUMES = 10


def why_not_bold(
    header: Header, kinds: list[str], description: str, is_corrected: bool, n_volumes: int | None
) -> str | None:
    """`kinds` are the words of ImageType, and of the frame's own type."""
    name = " ".join(tags.text(header, tag) for tag in _NAMES)
    is_ge = maker_of(header) == "GE"
    of_ge = ge.protocol(header) if is_ge else {}
    program = tags.text(header, _GE_SEQUENCE) if is_ge else Protocol(header).program
    is_gradient_echo = "epfid" in name or of_ge.get("PSEQ") == "Gradient Echo"
    if "SBREF" in kinds or "sbref" in description.casefold():
        return reasons.SINGLE_BAND
    if "DERIVED" in kinds and not is_corrected:
        return reasons.DERIVED
    if (
        "DIFFUSION" in (*kinds, tags.text(header, "AcquisitionContrast"))
        or tags.number(header, "DiffusionBValue")
        or _DIFFUSION.search(name)
        or "DIFF" in of_ge.get("IOPT", "")
        or (is_ge and tags.text(header, _GE_FAMILY) == "EPI2" and not is_gradient_echo)
    ):
        return reasons.DIFFUSION
    if (
        {"ASL", "PERFUSION", "LABEL", "CONTROL"}.intersection(
            [*kinds, tags.text(header, PHILIPS_LABEL)]
        )
        or tags.text(header, "ArterialSpinLabelingContrast")
        or _ASL.search(f"{name} {program}")
    ):
        return reasons.PERFUSION
    if not _may_be_echo_planar(header, kinds, name, n_volumes):
        return reasons.NOT_ECHO_PLANAR
    if not is_gradient_echo and (  # Siemens VB12 calls all its EPI spin-echo
        "SE" in tags.words(header, "ScanningSequence")
        or "epse" in name
        or tags.text(header, "EchoPulseSequence") == "SPIN"
        or of_ge.get("PSEQ") == "Spin Echo"
    ):
        return reasons.SPIN_ECHO
    if (
        n_volumes
        and n_volumes <= _MOST_FIELD_MAP_VOLUMES
        and _FIELD_MAP.search(f"{description} {program}")
    ):
        return "it is a field map"
    return reasons.SINGLE_VOLUME if n_volumes == 1 else None


def _may_be_echo_planar(header: Header, kinds: list[str], name: str, n_volumes: int | None) -> bool:
    """A time series gets the benefit of the doubt: research sequences say little of themselves."""
    technique, stated = (
        tags.words(header, "ScanningSequence"),
        tags.text(header, "EchoPlanarPulseSequence"),
    )
    if "EP" in technique or stated == "YES" or _ECHO_PLANAR.search(name):
        return True
    if not technique and "MOSAIC" in kinds:
        return True
    return (n_volumes or 1) > 1 and not _OTHER_SEQUENCES.search(name)
