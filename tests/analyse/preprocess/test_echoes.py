"""The pipeline's combination of echoes."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from rt import Pipeline, Volume
from tests.support.echoes import SAMPLE_TIMES_S, TIMES_S, at_echo, with_echoes
from tests.support.feedback import alarms_of
from tests.support.images import settings_with

STILL = ("preprocess.motion=false", "preprocess.smooth_fwhm=0")


def phantom_run(n_volumes=8, lacking=None):
    by_volume = zip(*(at_echo(k, n_volumes) for k in (1, 2, 3)), strict=True)
    return [
        with_echoes(each[0], [v.voxels for v in each], lacking=(lacking or {}).get(index, ()))
        for index, each in enumerate(by_volume)
    ]


def analysed(volumes, *overrides):
    """The pipeline, and each volume's result as it stands in the end."""
    pipeline, results = Pipeline(settings_with(*overrides)), []
    for volume in volumes:
        result = pipeline.step(volume)
        results = [*(result.revised or results), result]
    return pipeline, results


@pytest.fixture(scope="module")
def sample(real):
    """(echo, x, y, slice, time), and its affine."""
    paths = (real("more-samples") / "multi-echo" / f"echo{k}.nii.gz" for k in (1, 2, 3))
    images = list(map(nib.load, paths))
    return np.array([image.get_fdata() for image in images]), images[0].affine


def sample_run(data, affine):
    blank = np.zeros(data.shape[1:4])
    return [
        with_echoes(Volume(blank, affine, i, 2.0), data[..., i], SAMPLE_TIMES_S)
        for i in range(data.shape[-1])
    ]


def test_real_echoes_are_weighted_by_the_t2_star_of_steady_volumes(sample):
    data, times_s = sample[0], np.array(SAMPLE_TIMES_S)
    pipeline, results = analysed(sample_run(*sample), *STILL)
    assert [result.status for result in results] == ["discarded"] * 2 + ["ok"] * 3
    brain = pipeline.mask & (data > 0).all(axis=(0, 4))
    slopes = np.polyfit(times_s, np.log(np.median(data[:, brain, 2:], axis=-1)), 1)[0]
    weights = times_s[:, None] * np.exp(times_s[:, None] * slopes.clip(-200, -1 / 0.3))
    for index, result in enumerate(results):
        expected = np.average(data[:, brain, index], axis=0, weights=weights)
        np.testing.assert_allclose(result.combined[brain], expected, rtol=1e-4)
    np.testing.assert_array_equal(results[4].preprocessed[brain], results[4].combined[brain])


def test_the_weights_follow_the_head(sample):
    """Weights that stayed in the scanner would leave an error of 1.3% after this movement."""
    steady = sample[0][..., 2]
    moved = [
        np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(echo), [0.5, 0.3, -0.4])).real
        for echo in steady
    ]
    volumes = sample_run(np.stack([steady] * 6 + [moved], axis=-1), sample[1])
    pipeline, results = analysed(volumes, "preprocess.smooth_fwhm=8")
    inner = ndimage.binary_erosion(pipeline.mask, iterations=2)
    change = results[-1].preprocessed[inner] / results[0].preprocessed[inner] - 1
    assert np.sqrt(np.mean(change**2)) < 0.003


@pytest.mark.parametrize("within_volume", ["false", "true"])
def test_motion_is_that_of_the_first_echo(within_volume):
    setting = f"preprocess.within_volume={within_volume}"
    combined, alone = (analysed(run, setting)[1] for run in (phantom_run(), at_echo(1)))
    for ours, theirs in zip(combined, alone, strict=True):
        np.testing.assert_array_equal(ours.pose.parameters, theirs.pose.parameters)


@pytest.mark.parametrize("spoilt", [0, 1, 2])
def test_a_spoilt_late_echo_does_not_set_the_weights(spoilt):
    volumes = phantom_run()
    images = [echo.voxels.copy() for echo in volumes[spoilt].echoes]
    images[2][:, :, 8:12] *= 0.05
    volumes[spoilt] = with_echoes(volumes[spoilt], images)
    (pipeline, ours), sound = analysed(volumes, *STILL), analysed(phantom_run(), *STILL)[1]
    brain = pipeline.mask
    np.testing.assert_allclose(ours[-1].combined[brain], sound[-1].combined[brain], rtol=0.03)


@pytest.mark.parametrize("lacking", [{0: [3]}, {0: [1]}, {0: [2, 3]}, {7: [1]}, {7: [2, 3]}])
def test_a_volume_that_lacks_echoes_keeps_its_brightness_and_place(lacking):
    ours, whole = (analysed(run)[1] for run in (phantom_run(lacking=lacking), phantom_run()))
    assert [result.status for result in ours] == ["ok"] * 8
    levels = [result.global_signal for result in ours]
    assert np.ptp(levels) < 0.01 * np.mean(levels)
    assert ours[-1].pose.translation_mm == pytest.approx(whole[-1].pose.translation_mm, abs=0.1)
    assert ours[-1].combined.mean() == pytest.approx(whole[-1].combined.mean(), rel=0.01)


def test_an_early_volume_without_the_first_echo_is_not_taken_for_a_fall_in_signal():
    results = analysed(phantom_run(lacking={2: [1]}))[1]
    assert [result.status for result in results] == ["ok"] * 2 + ["censored"] + ["ok"] * 5
    assert "echo_missing" in [alarm.code for alarm in alarms_of(results)]


def test_echoes_that_begin_after_the_opening_make_no_step():
    volumes = [*at_echo(1)[:7], phantom_run()[7]]
    ours, alone = analysed(volumes)[1], analysed(at_echo(1))[1]
    np.testing.assert_array_equal(ours[-1].preprocessed, alone[-1].preprocessed)
    assert ours[-1].combined is None  # so the record has what was analysed
    assert [alarm.code for alarm in ours[-1].alarms] == ["echo_unused"] * 2


@pytest.mark.parametrize(("value", "code"), [(np.nan, "not_finite"), (0.0, "echo_missing")])
def test_an_echo_without_an_image_is_left_out(value, code):
    volumes = phantom_run()
    first, second, third = (echo.voxels for echo in volumes[7].echoes)
    volumes[7] = with_echoes(volumes[7], [first, np.full_like(second, value), third])
    ours, lost = analysed(volumes)[1][7], analysed(phantom_run(lacking={7: [2]}))[1][7]
    np.testing.assert_array_equal(ours.preprocessed, lost.preprocessed)
    assert code in [alarm.code for alarm in ours.alarms]


def test_discarded_volumes_are_combined_for_the_record():
    results = analysed(phantom_run(), "input.discard=2")[1]
    assert results[0].combined.mean() == pytest.approx(results[5].combined.mean(), rel=0.01)


def test_an_echo_must_have_the_shape_of_its_volume():
    with pytest.raises(ValueError, match="each echo"):
        replace(phantom_run()[0], voxels=np.ones((len(TIMES_S),) * 3))
