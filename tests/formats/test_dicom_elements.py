import pydicom
import pytest

from rt.formats.dicom import tags
from rt.formats.dicom.elements import parse


def assert_same(header, dataset):
    public = [e for e in dataset if e.keyword and not e.is_private and e.tag <= 0x7FE00000]
    assert {int(tag) for tag in dataset.keys() if tag <= 0x7FE00010} == set(header.elements)  # noqa: SIM118
    for element in public:
        values = [element.value] if element.VM == 1 else list(element.value or ())
        if element.VR == "SQ":
            for pair in zip(tags.items(header, element.keyword), element.value, strict=True):
                assert_same(*pair)
        elif element.VR in ("DS", "IS", "FD", "FL", "UL") or element.keyword in (
            "Rows",
            "BitsStored",
        ):
            assert tags.numbers(header, element.keyword) == pytest.approx(
                [float(v) for v in values]
            )
        elif element.VR in ("CS", "UI", "LO"):
            assert tags.words(header, element.keyword) == [v.strip() for v in values if v.strip()]


def test_every_sample_splits_as_pydicom_splits_it(real):
    cases = [
        case for case in real("vendor").iterdir() if case.is_dir() and "parrec" not in case.name
    ]
    assert len(cases) == 27
    for case in cases:
        path = min(path for path in (case / "in").rglob("*") if path.is_file())
        assert_same(parse(path.read_bytes()), pydicom.dcmread(path))
