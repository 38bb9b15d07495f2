import re
import struct

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rt.acquire.formats.dicom import tags
from rt.acquire.formats.dicom.elements import PIXEL_DATA, UNDEFINED_LENGTH, parse
from rt.acquire.formats.dicom.keywords import KEYWORDS
from rt.acquire.formats.dicom.layouts import parse_like_earlier
from rt.acquire.formats.dicom.siemens import Csa, Protocol
from rt.acquire.formats.part import count_blank_tail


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


def outline(header):
    nested = {
        tag: [outline(item) for item in header.items(tag)]
        for tag, (_, _, length) in header.elements.items()
        if length == UNDEFINED_LENGTH and tag != PIXEL_DATA
    }
    values = {tag: header.value(tag) for tag in header.elements.keys() - nested.keys()}
    return header.encoding, header.elements, nested, values


def outline_or_error(split, raw):
    try:
        return outline(split(raw))
    except (ValueError, struct.error) as error:
        return type(error)


@pytest.mark.parametrize("name", ["siemens-xa30-enh", "ge-hyperband-epirt", "siemens-xa30-classic"])
def test_a_layout_that_is_reused_gives_each_file_its_own_values(real, name):
    files = [
        p.read_bytes() for p in sorted((real("vendor") / name / "in").rglob("*")) if p.is_file()
    ]
    headers = [parse_like_earlier(raw) for raw in files]
    assert [outline(header) for header in headers] == [outline(parse(raw)) for raw in files]
    assert len({id(header.elements) for header in headers}) < len(files)


@given(changes=st.dictionaries(st.integers(128, 8400), st.integers(0, 255), min_size=1, max_size=3))
def test_a_changed_byte_is_never_hidden_by_an_earlier_layout(real, changes):
    path = min(p for p in (real("vendor") / "siemens-xa10-enh" / "in").rglob("*") if p.is_file())
    raw = bytearray(path.read_bytes())
    for _ in range(2):
        pixels_at = parse_like_earlier(bytes(raw)).elements[PIXEL_DATA][1]
    for at, value in changes.items():
        raw[at if at < 1000 else pixels_at - at + 999] = value  # its start, or its nested end
    assert outline_or_error(parse_like_earlier, bytes(raw)) == outline_or_error(parse, bytes(raw))


def test_a_private_value_that_changes_between_files_is_read_anew(real):
    raw = min((real("vendor") / "siemens-b17-ax-int-even" / "in").iterdir()).read_bytes()
    times = Csa(parse(raw), 0x10).words("MosaicRefAcqTimes")
    later = "7" + times[0][1:]
    changed = raw.replace(times[0].encode(), later.encode())
    assert Csa(parse(changed), 0x10).words("MosaicRefAcqTimes") == [later, *times[1:]]
    assert Protocol(parse(raw)).integer("sSliceArray.lSize") == 36
    changed = re.sub(rb"(sSliceArray.lSize\s*=\s*)36", rb"\g<1>35", raw)
    assert Protocol(parse(changed)).integer("sSliceArray.lSize") == 35


@given(n_before=st.integers(0, 40_000), n_zeros=st.integers(0, 40_000))
def test_the_zeros_that_end_a_file_are_counted(n_before, n_zeros):
    stored = np.concatenate([np.arange(n_before)[::-1] % 3 != 1, np.zeros(n_zeros)]).astype("u2")
    assert count_blank_tail(stored) == n_zeros


def test_the_listed_keywords_are_the_standards():
    assert {
        name: (pydicom.datadict.keyword_dict[name], pydicom.datadict.dictionary_VR(name))
        for name in KEYWORDS
    } == KEYWORDS
