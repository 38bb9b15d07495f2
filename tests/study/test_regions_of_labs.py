"""Masks as other programs and resampling leave them."""

import gzip
import struct

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from rt import SettingsError
from rt.core.geometry import Grid
from rt.study.regions import Standard, looks_like_an_atlas, read_mask, share_within
from rt.study.study import load_study
from tests.support.feedback import save_image
from tests.support.images import AFFINE, settings_with

DISTANCE = np.linalg.norm(np.indices((30, 30, 30)).T - 15, axis=-1)
BALL, GRID = DISTANCE < 5, Grid((30, 30, 30), AFFINE)
VOI = "FileVersion: 4\nReferenceSpace: MNI\nNrOfVOIs: 2\n\n" + "".join(
    f"NameOfVOI: {name}\nColorOfVOI: 255 0 0\n\nNrOfVoxels: 2\n{x} -5 -18\n{x} -4 -18\n\n"
    for name, x in (("left", -23), ("right", 23))
)


def region_of(roi):
    study = load_study(settings_with(f"feedback.s.roi={roi}"))
    return study, study.feedback[0].regions[0]


def test_an_afni_mask_keeps_its_sides(tmp_path):
    def attribute(kind, name, value):
        text = f"'{value}~" if kind == "string" else " ".join(map(str, value))
        count = len(value) + (kind == "string")
        return f"\ntype = {kind}-attribute\nname = {name}\ncount = {count}\n{text}\n"

    voxels = np.zeros((4, 3, 2), "<i2")
    voxels[3, 1, 0] = 1
    attributes = [
        ("integer", "DATASET_RANK", [3, 1]),
        ("integer", "DATASET_DIMENSIONS", voxels.shape),
        ("integer", "BRICK_TYPES", [1]),
        ("string", "BYTEORDER_STRING", "LSB_FIRST"),
        ("float", "DELTA", [4, 4, 4]),
        ("float", "IJK_TO_DICOM_REAL", [4, 0, 0, 10, 0, 4, 0, 0, 0, 0, 4, 0]),
    ]
    (tmp_path / "m+orig.HEAD").write_text("".join(attribute(*each) for each in attributes))
    (tmp_path / "m+orig.BRIK.gz").write_bytes(gzip.compress(voxels.tobytes("F")))
    for name in ("m+orig.HEAD", "m+orig.BRIK.gz", "m+orig"):
        # AFNI's x grows to the left.
        assert read_mask(tmp_path / name).probes_mm().tolist() == [[-22, -4, 0]]
    (tmp_path / "m+orig.HEAD").write_text("".join(attribute(*each) for each in attributes[:-1]))
    with pytest.raises(SettingsError, match="IJK_TO_DICOM_REAL"):
        read_mask(tmp_path / "m+orig.HEAD")


def test_a_voi_in_mni_space(tmp_path):
    (tmp_path / "a.voi").write_text(VOI)
    study, region = region_of(f"{{file='{tmp_path / 'a.voi'}', labels=1}}")
    assert study.settings.needs_anatomy
    assert region.inner.probes_mm().tolist() == [[-23, -5, -18], [-23, -4, -18]]
    with pytest.raises(SettingsError, match=r"1 \(left\), 2 \(right\)"):
        region_of(tmp_path / "a.voi")


def test_a_voi_file_that_stops_at_a_name_is_refused(tmp_path):
    (tmp_path / "a.voi").write_text(VOI + "NameOfVOI:")
    with pytest.raises(SettingsError, match=r"3 \(\)\. Choose with labels"):
        region_of(tmp_path / "a.voi")


def test_a_voi_in_brainvoyagers_own_space_is_refused_by_name(real):
    with pytest.raises(SettingsError, match="is in BV space"):
        region_of(real("designs") / "sub-test03.voi")


def test_a_header_that_says_mni_is_believed_unless_the_settings_know_better(tmp_path):
    image = nib.Nifti1Image(BALL.astype("u1"), AFFINE)
    image.set_sform(AFFINE, code=4)
    nib.save(image, path := tmp_path / "m.nii")
    study, region = region_of(path)
    assert isinstance(region, Standard)
    assert [note.code for note in study.notes] == ["region_in_mni"]
    assert not isinstance(region_of(f"{{file='{path}', space='native'}}")[1], Standard)
    assert not load_study(settings_with(f"feedback.s.roi={path}"), is_scan_in_mni=True).notes
    (note,) = load_study(settings_with(f"model.confound_masks.a={path}")).notes
    assert "MNI" in note.message
    image.set_sform(AFFINE + 0.5 * np.eye(4, k=1), code=4)
    nib.save(image, path)
    assert not isinstance(region_of(path)[1], Standard)


@pytest.mark.parametrize(
    "voxels",
    [
        ndimage.shift(BALL.astype(float), 0.2),
        BALL + np.random.default_rng(0).uniform(0, 2e-3, BALL.shape),
        np.exp(-np.log(2) * (DISTANCE / 5) ** 2),
        np.round(100 * np.exp(-np.log(2) * (DISTANCE / 5) ** 2)),
    ],
    ids=["spline", "specks", "probability", "percent"],
)
def test_a_mask_without_an_edge_is_judged_by_weight(tmp_path, voxels):
    mask = read_mask(save_image(tmp_path / "m.nii", voxels))
    assert mask.binary().weights_on(GRID).sum() == pytest.approx(BALL.sum(), rel=0.1)
    assert share_within(mask.probes_mm(), DISTANCE < 10, GRID) > 0.85
    assert not looks_like_an_atlas(mask)
    again = read_mask(save_image(tmp_path / "copy.nii", mask.image.voxels))
    assert (again.fades, again.image.fingerprint) == (mask.fades, mask.image.fingerprint)


@pytest.mark.parametrize(
    "voxels",
    [BALL * (12 - 2 * DISTANCE), BALL * np.where(DISTANCE < 3, 90, 2)],
    ids=["thresholded map", "atlas"],
)
def test_a_mask_with_an_edge_keeps_every_voxel(tmp_path, voxels):
    mask = read_mask(save_image(tmp_path / "m.nii", voxels))
    np.testing.assert_array_equal(mask.binary().weights_on(GRID), BALL)


def test_a_header_that_declares_gigabytes_is_refused_at_once(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_offset(2**31)
    content = header.binaryblock + b"\1\0\0\0" + struct.pack("<ii", 2**31 - 16, 0)
    (tmp_path / "m.nii.gz").write_bytes(gzip.compress(content))
    with pytest.raises(SettingsError, match="over the limit"):
        read_mask(tmp_path / "m.nii.gz")
