"""Damaged files end in an alarm or in volumes: never a crash or a huge allocation."""

import gzip
import struct
import tempfile
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rt import Pipeline, SettingsError
from rt.core.limits import MAX_FILE_BYTES
from sim_scanner.writers import File
from tests.support.dicom import edited
from tests.support.images import read_stored
from tests.support.live import exported, write

SAMPLES = [
    "siemens-b17-ax-asc",
    "siemens-b17-mb-jpegll",
    "siemens-b17-mb-jp2k",
    "siemens-ts-rle",
    "siemens-ts-jpegls",
    "siemens-ts-implicit",
    "siemens-xa10-enh",
    "siemens-xa30-classic",
    "ge-hyperband-epirt",
    "philips-classic",
    "philips-enh",
    "philips-parrec",
    "uih-grid-dwi",
    "canon-classic-dwi",
]
WRITTEN = ["nifti", "nifti.gz", "analyze", "vsend", "parrec", "enhanced", "mosaic"]
MOST_MEMORY_BYTES = 300 * 2**20
# Most damage should land in the header, which is at the start.
PLACES = st.one_of(st.floats(0, 0.004), st.floats(0, 0.05), st.floats(0, 0.999))
PATCHES = st.sampled_from(
    [b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4), b"9e99", b"nan ", b"-1"]
) | st.binary(min_size=1, max_size=6)


@pytest.fixture(params=SAMPLES + WRITTEN)
def files(request, real):
    """The file to damage, then its companion if it has one."""
    name = request.param
    if name == "nifti.gz":
        return [File(f"{f.name}.gz", gzip.compress(f.content)) for f in exported("nifti")[0]]
    if name in WRITTEN:
        return exported(name)[0]
    paths = sorted(path for path in (real("vendor") / name / "in").rglob("*") if path.is_file())
    return [File(path.name, path.read_bytes()) for path in paths[: 1 + ("parrec" in name)]]


def read_damaged(files):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), files)
        tracemalloc.start()
        try:
            outcome = read_stored(Path(folder))
            assert tracemalloc.get_traced_memory()[1] < MOST_MEMORY_BYTES
        finally:
            tracemalloc.stop()
    return outcome


@settings(max_examples=12)
@given(place=PLACES)
def test_a_truncated_file_raises_an_alarm_and_gives_no_volume(files, place):
    first = files[0]
    n_kept = min(int(place * len(first.content)), len(first.content) - 400)
    volumes, alarms = read_damaged([File(first.name, first.content[:n_kept]), *files[1:]])
    assert not volumes
    assert alarms


@pytest.mark.slow
@settings(max_examples=20)
@given(damage=st.lists(st.tuples(PLACES, PATCHES), min_size=1, max_size=6))
def test_a_corrupted_file_raises_an_alarm_or_gives_volumes_that_can_be_analysed(files, damage):
    content = bytearray(files[0].content)
    for place, patch in damage:
        at = int(place * len(content))
        content[at : at + len(patch)] = patch
    volumes, alarms = read_damaged([File(files[0].name, bytes(content)), *files[1:]])
    assert volumes or alarms
    for volume in volumes[:1]:
        try:
            assert Pipeline().step(volume).index == volume.index
        except SettingsError as error:
            assert "input.tr" in str(error)


def test_declared_dimensions_past_the_limits_are_refused(tmp_path):
    (nifti,), (mosaic,), (vsend,) = (exported(name)[0] for name in ("nifti", "mosaic", "vsend"))
    huge = [
        File(
            nifti.name, nifti.content[:42] + struct.pack("<3h", *[30_000] * 3) + nifti.content[48:]
        ),
        edited(mosaic, Rows=65_535, Columns=65_535),
        File(
            vsend.name, vsend.content[:464] + struct.pack("<3i", *[2**30] * 3) + vsend.content[476:]
        ),
    ]
    volumes, alarms = read_damaged(huge)
    assert not volumes
    assert [(alarm.code, "limits" in alarm.message) for alarm in alarms] == [("bad_file", True)] * 3


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    write(tmp_path, exported()[0])
    with next(tmp_path.iterdir()).open("r+b") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert "over the limit" in read_stored(tmp_path)[1][0].message
