"""Real scanner files against dcm2niix's conversions of them."""

import json

import nibabel as nib
import numpy as np
import pytest

from rt import Settings
from rt.study.design.timing import Timing
from tests.support.images import assert_same_in_world, read_stored, slice_times_like

BOLD = [
    "siemens-b17-ax-asc",
    "siemens-b17-ax-int-even",
    "siemens-b17-sag-desc",
    "siemens-b17-mb-jpegll",
    "siemens-b17-mb-jp2k",
    "siemens-d13-reversed",
    "siemens-e11-mb",
    "siemens-rt-export",
    "siemens-ts-implicit",
    "siemens-ts-bigendian",
    "siemens-ts-rle",
    "siemens-ts-jpegls",
    "siemens-xa10-enh",
    "siemens-xa30-enh",
    "siemens-xa30-classic",
    "siemens-xa60-7t-sms5",
    "ge-interleaved",
    "ge-hyperband-epirt",
    "ge-multiphase-delay",
    "ge-hdx-old",
    "ge-rt-mrdc",
    "philips-classic",
    "philips-enh",
    "philips-parrec",
]


def assert_equals_expected(case, name="expected", times_within_s=0.005, **settings):
    volumes, _ = read_stored(case / "in", **settings)
    expected = nib.load(case / f"{name}.nii.gz")
    assert [volume.index for volume in volumes] == list(range(len(volumes)))
    assert_same_in_world(volumes, expected.get_fdata(), expected.affine)

    facts = json.loads((case / f"{name}.json").read_text("utf-8"))
    timing = Timing(Settings(), volumes[0], lambda alarm: None)
    for second in volumes[1:2]:
        timing.confirm(second)
    assert timing.tr_s == pytest.approx(facts.get("RepetitionTime", 2.0))  # PAR/REC: its header
    if "SliceTiming" in facts:
        times_s = slice_times_like(volumes[0], timing.slice_times_s, expected.affine)
        np.testing.assert_allclose(times_s, facts["SliceTiming"], atol=times_within_s)
    else:
        assert timing.slice_times_s is None


@pytest.mark.parametrize("name", BOLD)
def test_bold_sample_equals_its_conversion(real, name):
    assert_equals_expected(real("vendor") / name)


@pytest.mark.parametrize("echo", [1, 2])
def test_each_echo_equals_its_conversion(real, echo):
    assert_equals_expected(real("vendor") / "siemens-e11-multiecho", f"expected_e{echo}", echo=echo)


def test_echoes_are_combined_with_t2_star_weights(real):
    case = real("vendor") / "siemens-e11-multiecho"
    first, second = (read_stored(case / "in", echo=echo)[0] for echo in (1, 2))
    combined, _ = read_stored(case / "in", echo_weights="first_volume")
    ratio = first[0].voxels / np.maximum(second[0].voxels, 1)
    decays = (ratio > 1.1) & (ratio < 30) & (second[0].voxels > 100)  # T2* of 5 to 190 ms
    t2_star_ms = (37.83 - 20) / np.log(ratio[decays])
    weights = [te_ms * np.exp(-te_ms / t2_star_ms) for te_ms in (20, 37.83)]
    for index in range(3):
        echoes = [first[index].voxels[decays], second[index].voxels[decays]]
        expected = np.average(echoes, axis=0, weights=weights)
        np.testing.assert_allclose(combined[index].voxels[decays], expected, rtol=1e-5)


@pytest.mark.parametrize(("name", "number"), [("canon-classic-dwi", 14000), ("uih-grid-dwi", 12)])
def test_diffusion_is_passed_over_but_has_the_right_geometry(real, name, number):
    case = real("vendor") / name
    volumes, alarms = read_stored(case / "in")
    assert not volumes
    assert "diffusion" in alarms[0].message
    # dcm2niix holds UIH's times of day in single precision, which rounds them to 1/64 s.
    assert_equals_expected(case, times_within_s=1 / 64, series=[number])


def test_field_map_is_passed_over_with_the_reason(real):
    volumes, alarms = read_stored(real("vendor") / "philips-enh-fieldmap" / "in")
    assert not volumes
    assert any("field map" in alarm.message for alarm in alarms)


def test_philips_dump_gives_the_magnitude_stored_after_the_phase(real):
    case = real("vendor") / "philips-parrec-rt-dump"
    volumes, _ = read_stored(case / "in")
    expected = nib.load(case / "expected_mag.nii.gz").get_fdata()
    np.testing.assert_allclose(np.stack([v.voxels for v in volumes], axis=3), expected, rtol=1e-6)
    assert nib.aff2axcodes(volumes[0].affine) == ("L", "P", "S")


def test_every_sample_is_tested(real):
    others = {"siemens-e11-multiecho", "philips-enh-fieldmap", "philips-parrec-rt-dump"}
    others |= {"canon-classic-dwi", "uih-grid-dwi"}
    assert {path.name for path in real("vendor").iterdir() if path.is_dir()} == {*BOLD, *others}
