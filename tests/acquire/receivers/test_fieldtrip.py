"""The FieldTrip buffer as a source. mne-realtime's client reads it; its puts fail on Python 3."""

import struct

import nibabel as nib
import numpy as np
import pytest

from rt.acquire.formats.detect import read_parts
from rt.study.config import InputSettings
from sim_scanner import Scanner
from tests.support.images import small_phantom, small_volumes
from tests.support.live import LiveEngine
from tests.support.pushing import (
    address_of,
    assert_holds_the_phantom,
    fieldtrip_client,
    fieldtrip_message,
    push,
)

LISTEN = "input.fieldtrip=127.0.0.1:*"
PROTOCOL = (
    b'<ParamString."tPatientName"> { "Zebedee" }\nlRepetitions\t = 2\ntProtocolName = ""bold""\n'
)


def streamed(volumes, order="<", protocol=PROTOCOL, has_geometry=True):
    """As the Siemens streamer sends it."""
    nifti = nib.Nifti1Header(endianness=order)
    nifti.set_data_shape(volumes[0].shape)
    nifti.set_sform(volumes[0].affine, 1)
    nifti["magic"], nifti["descrip"], nifti["slice_code"] = b"ni1", b"Zebedee", 1
    nifti["slice_duration"], nifti["slice_end"] = 0.05, volumes[0].shape[2] - 1
    chunks = [(6, protocol), *[(5, nifti.binaryblock)] * has_geometry]
    packed = b"".join(struct.pack(order + "II", kind, len(c)) + c for kind, c in chunks)
    size = volumes[0].voxels.size
    header = struct.pack(order + "IIIfII", size, 0, 0, 1 / 1.5, 6, len(packed)) + packed
    messages = [fieldtrip_message(0x0101, header, order)]
    for volume in volumes:
        values = volume.voxels.astype(order + "i2").tobytes("F")
        block = struct.pack(order + "4I", size, 1, 6, len(values)) + values
        messages.append(fieldtrip_message(0x0102, block, order))
    return messages


@pytest.mark.parametrize("order", "<>")
def test_a_streamed_run_is_on_disk_without_the_patient_and_can_be_read_back(tmp_path, order):
    volumes = small_volumes()[:3]
    with LiveEngine(None, tmp_path, LISTEN, "input.volumes=3") as live:
        event = (
            struct.pack(order + "4I3iI", 0, 1, 7, 1, -1, 0, 0, 5)
            + b"n"
            + struct.pack(order + "i", 77)
        )
        messages = [*streamed(volumes, order), fieldtrip_message(0x0103, event, order)]
        replies = push(address_of(live, "fieldtrip"), b"".join(messages))
        assert replies == fieldtrip_message(0x0104, order=order) * 5
        saved = [path.read_bytes() for path in (tmp_path / "incoming").iterdir()]
        client = fieldtrip_client(live)
        header, samples, (event,) = client.getHeader(), client.getData([1, 2]), client.getEvents()
        assert client.wait(2, 5, 60_000) == (3, 1)
        assert client.getData([1, 3]) is None
        client.disconnect()
        run = live.finished_run()
    assert len(saved) == 3
    assert not any(b"Zebedee" in content for content in (*saved, *header.chunks.values()))
    assert (header.nSamples, event.type, event.value.tolist(), event.sample) == (3, b"n", [77], 3)
    expected = [volume.voxels.astype("i2") for volume in volumes]
    np.testing.assert_array_equal(samples, [each.ravel("F") for each in expected[1:]])
    np.testing.assert_array_equal(list(run.images()), expected)
    np.testing.assert_allclose(run.affine, volumes[0].affine, atol=1e-4)
    assert (run.tr_s, run.series.description, run.info["slice_times"][2]) == (1.5, "bold", 0.1)
    assert run.series.expected_volumes == 3


@pytest.mark.slow
def test_each_header_begins_a_run_and_multiband_slice_times_are_not_believed(tmp_path):
    with LiveEngine(None, tmp_path, LISTEN, "input.volumes=12") as live:
        Scanner(
            small_phantom(), live.engine.listening["fieldtrip"], speed=100, faults=["slow"]
        ).play()
        assert_holds_the_phantom(live.finished_run())
        protocol = PROTOCOL + b"sSliceAcceleration.lMultiBandFactor = 4\n"
        push(
            address_of(live, "fieldtrip"),
            b"".join(streamed(small_volumes(), "<", protocol.replace(b"= 2", b"= 11"))),
        )
        assert live.finished_run(2).info["slice_times"] is None


def test_a_flush_of_the_data_begins_another_series_of_the_same_protocol(tmp_path):
    header, sample = streamed(small_volumes()[:1])
    with LiveEngine(None, tmp_path, LISTEN) as live:
        push(address_of(live, "fieldtrip"), header + sample + fieldtrip_message(0x0302) + sample)
        first, second = (
            next(read_parts(path, InputSettings())) for path in (tmp_path / "incoming").iterdir()
        )
    assert first.series.uid != second.series.uid
    for part in (first, second):
        assert (part.series.description, part.series.expected_volumes) == ("bold", 3)
        assert (part.number, part.tr_s) == (0, 1.5)


def test_samples_with_no_usable_header_fail_and_say_why(tmp_path):
    with LiveEngine(None, tmp_path, LISTEN) as live:
        messages = streamed(small_volumes()[:1], has_geometry=False)
        assert (
            push(address_of(live, "fieldtrip"), b"".join(messages)) == fieldtrip_message(0x0105) * 2
        )
        assert "no NIfTI chunk" in live.wait_for_alarm("push_refused").message
    assert not (tmp_path / "incoming").exists()
