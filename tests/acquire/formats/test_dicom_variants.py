"""Headers that sites bring and the samples lack."""

import io

import nibabel as nib
import numpy as np
import pydicom
import pytest

from sim_scanner.writers import File
from tests.support.dicom import edited
from tests.support.images import assert_same_in_world, read_stored, small_volumes
from tests.support.live import exported, write


def sample_files(case):
    return [File(path.name, path.read_bytes()) for path in sorted((case / "in").iterdir())]


def assert_reads_as_expected(folder, case, **settings):
    volumes, alarms = read_stored(folder, **settings)
    expected = nib.load(case / "expected.nii.gz")
    assert_same_in_world(volumes, expected.get_fdata(), expected.affine)
    return volumes, alarms


def without_csa(image):
    del image[0x00290000:0x002A0000]


def test_xa_file_that_says_mosaic_and_has_no_acquisition_matrix_is_read_as_enhanced(tmp_path, real):
    case = real("vendor") / "siemens-xa30-enh"
    kinds = ["ORIGINAL", "PRIMARY", "FMRI", "MOSAIC"]
    write(
        tmp_path, [edited(f, ImageType=kinds, AcquisitionMatrix=None) for f in sample_files(case)]
    )
    assert assert_reads_as_expected(tmp_path, case)[0][0].tr_s == 1.0


def test_enhanced_frames_in_any_order_and_geometry_in_the_shared_group(tmp_path, real):
    def rearrange(image):
        order = np.random.default_rng(0).permutation(image.NumberOfFrames)
        image.PixelData = image.pixel_array[order].tobytes()
        frames = image.PerFrameFunctionalGroupsSequence
        image.PerFrameFunctionalGroupsSequence = [frames[k] for k in order]
        for name in ("PlaneOrientationSequence", "PixelMeasuresSequence"):
            for frame in frames:
                image.SharedFunctionalGroupsSequence[0].add(frame.pop(name))

    case = real("vendor") / "siemens-xa30-enh"
    write(tmp_path, [edited(file, rearrange) for file in sample_files(case)])
    assert_reads_as_expected(tmp_path, case)


def test_mosaic_without_csa_uses_the_other_private_tags_and_says_what_it_assumed(tmp_path, real):
    case = real("vendor") / "siemens-b17-ax-asc"
    write(tmp_path, [edited(file, without_csa) for file in sample_files(case)])
    volumes, alarms = assert_reads_as_expected(tmp_path, case)
    assert volumes[1].slice_times_s[1] == pytest.approx(0.0725)
    assert ["input.mosaic_reversed" in alarm.message for alarm in alarms] == [True]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("siemens-b17-sag-desc", {"mosaic_slices": 35, "mosaic_reversed": False}),
        ("siemens-d13-reversed", {"mosaic_slices": 40, "mosaic_reversed": True}),
    ],
)
def test_mosaic_with_no_private_tags_names_the_settings_it_needs(tmp_path, real, name, settings):
    case = real("vendor") / name
    write(
        tmp_path, [edited(file, pydicom.Dataset.remove_private_tags) for file in sample_files(case)]
    )
    volumes, alarms = read_stored(tmp_path)
    assert not volumes
    assert "input.mosaic_slices" in alarms[0].message
    _, alarms = read_stored(tmp_path, mosaic_slices=settings["mosaic_slices"])
    assert "input.mosaic_reversed" in alarms[0].message
    assert assert_reads_as_expected(tmp_path, case, **settings)[1] == []


def test_reversed_tiles_are_found_in_the_protocol_if_the_image_header_is_gone(tmp_path, real):
    case = real("vendor") / "siemens-d13-reversed"
    write(tmp_path, [edited(f, lambda image: image.pop(0x00291010)) for f in sample_files(case)])
    assert_reads_as_expected(tmp_path, case)


def test_ge_private_slice_count_overrules_the_public_one(tmp_path, real):
    case = real("vendor") / "ge-hyperband-epirt"
    write(tmp_path, [edited(file, ImagesInAcquisition=15) for file in sample_files(case)])
    assert_reads_as_expected(tmp_path, case)


@pytest.mark.parametrize("name", ["ge-interleaved", "philips-classic", "siemens-xa30-classic"])
def test_implicit_vr_without_a_preamble(tmp_path, real, name):
    case = real("vendor") / name
    for path in (case / "in").rglob("*.dcm"):
        image = pydicom.dcmread(path)
        image.preamble, image.file_meta = None, pydicom.FileMetaDataset()
        pydicom.dcmwrite(tmp_path / path.name, image, implicit_vr=True, little_endian=True)
    assert_reads_as_expected(tmp_path, case)


def test_bits_above_the_stored_ones_are_ignored(tmp_path):
    def add_overlay(image):
        image.PixelData = (image.pixel_array | 0x8000).tobytes()

    write(tmp_path, [edited(v[0], add_overlay, BitsStored=12, HighBit=11) for v in exported()])
    np.testing.assert_array_equal(read_stored(tmp_path)[0][3].voxels, small_volumes()[3].voxels)


def test_unevenly_spaced_slices_are_refused(tmp_path):
    volumes = exported("ge", 2)
    position_mm = pydicom.dcmread(io.BytesIO(volumes[1][4].content)).ImagePositionPatient
    volumes[1][4] = edited(volumes[1][4], ImagePositionPatient=[*position_mm[:2], 300])
    write(tmp_path, *volumes)
    read, alarms = read_stored(tmp_path)
    assert len(read) == 1
    assert "not parallel and evenly spaced" in alarms[0].message


def test_slice_times_across_midnight(tmp_path):
    def at_midnight(image):
        for k, frame in enumerate(image.PerFrameFunctionalGroupsSequence):
            stamp = "20260101235959.9" if k % 2 else "20260102000000.4"
            frame.FrameContentSequence[0].FrameAcquisitionDateTime = stamp

    write(tmp_path, [edited(volume[0], at_midnight) for volume in exported("enhanced", 2)])
    assert read_stored(tmp_path)[0][0].slice_times_s == (0.5, 0.0) * 10


@pytest.mark.parametrize(
    ("series", "numbers"), [([8], {8}), (["MOTOR"], {9}), ([7, "mot*r"], {7, 9})]
)
def test_settings_narrow_the_choice_of_series(tmp_path, series, numbers):
    write(tmp_path, *exported(n_volumes=2), *exported(n_volumes=2, series_number=8))
    write(
        tmp_path, [edited(v[0], SeriesDescription="fmri motor 1") for v in exported("mosaic", 2, 9)]
    )
    assert {volume.series.number for volume in read_stored(tmp_path, series=series)[0]} == numbers


@pytest.mark.parametrize(("name", "n_read"), [("NF_SBRef", 3), ("nf_sbref", 3), ("NF_SB", 0)])
def test_a_whole_description_in_any_case_overrules_the_guess_of_not_bold(tmp_path, name, n_read):
    write(tmp_path, [edited(v[0], SeriesDescription="NF_SBRef") for v in exported(n_volumes=3)])
    write(tmp_path, *exported(n_volumes=2, series_number=8))
    assert len(read_stored(tmp_path, series=[name, 8])[0]) == n_read + 2
