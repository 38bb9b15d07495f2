"""Every way of fitting, at early, middle and last volumes, against a batch computation."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from rt.analyse.models.smoothed import smoothing_taps
from tests.support.batch import (
    BLOCKS,
    History,
    ar1_correlation,
    ar1_noise,
    ols,
    ols_t,
    plain_pipeline,
    sandwich_t,
    whitener,
)
from tests.support.images import as_volumes

SHAPE = (4, 3, 2)
LOOKS = (24, 60, 119)
OWN_RHO = ("model.noise=ar1", "model.ar1_fwhm_mm=0")
LOST = {30, 31, 33, 70}
DIFFERENCE = {"a": 1, "b": -1}


def looks(*overrides, lost=(), slice_times_s=None):
    history = History(plain_pipeline(BLOCKS, "contrasts.d=a - b", *overrides))
    for volume in as_volumes(ar1_noise(SHAPE, 120, rho=0.4), slice_times_s=slice_times_s):
        if volume.index not in lost:
            history.step(volume)
        if volume.index in LOOKS:
            yield history, history.pipeline.maps()


@pytest.mark.parametrize("drift", ["spline", "cosine", "polynomial", "none"])
@pytest.mark.parametrize("lost", [(), LOST])
def test_ols_equals_statsmodels(drift, lost):
    for history, maps in looks(
        "model.noise=ols", f"model.drift={drift}", "input.volumes=120", lost=lost
    ):
        for voxel in np.ndindex(SHAPE):
            fit = sm.OLS(history.data[:, *voxel], history.design).fit()
            test = fit.t_test(history.weights(DIFFERENCE))
            assert maps["d"]["t"][voxel] == pytest.approx(test.tvalue.item(), abs=1e-7)
            assert maps["d"]["effect"][voxel] == pytest.approx(test.effect.item(), abs=1e-6)
            z = stats.norm.isf(stats.t.sf(test.tvalue.item(), fit.df_resid))
            assert maps["d"]["z"][voxel] == pytest.approx(z, abs=1e-5)
        assert maps["d"].df == fit.df_resid


@pytest.mark.parametrize("lost", [(), LOST])
def test_ar1_equals_statsmodels_gls_at_each_voxels_rho(lost):
    for history, maps in looks("contrasts.any=a; b", *OWN_RHO, lost=lost):
        rho = history.pipeline.rho
        assert len(np.unique(rho)) > 5
        for voxel in np.ndindex(SHAPE):
            sigma = ar1_correlation(history.indices, rho[voxel])
            fit = sm.GLS(history.data[:, *voxel], history.design, sigma).fit()
            t = fit.t_test(history.weights(DIFFERENCE)).tvalue.item()
            f = fit.f_test(history.weights({"a": 1}, {"b": 1}))
            assert maps["d"]["t"][voxel] == pytest.approx(t, abs=1e-7)
            assert maps["any"]["F"][voxel] == pytest.approx(f.fvalue, abs=1e-7)
            assert maps["any"]["z"][voxel] == pytest.approx(stats.norm.isf(f.pvalue), abs=1e-4)


@pytest.mark.parametrize("tracking", [(), ("model.window_volumes=40",), ("model.forgetting=0.97",)])
def test_rho_is_the_residual_autocorrelation_with_its_bias_removed(tracking):
    for history, maps in looks(*OWN_RHO, *tracking, lost=LOST):
        indices = history.indices
        is_kept = indices > indices[-1] - (40 if "window" in str(tracking) else 999)
        indices = indices[is_kept]
        root = (0.97 if "forget" in str(tracking) else 1) ** (np.arange(len(indices))[::-1] / 2)
        design = history.design[is_kept] * root[:, None]
        forming = np.eye(len(indices)) - design @ np.linalg.pinv(design)
        lag = (np.abs(np.subtract.outer(indices, indices)) == 1) / 2
        residuals = forming @ (history.data[is_kept].reshape(len(indices), -1) * root[:, None])
        observed = (residuals * (lag @ residuals)).sum(axis=0) / (residuals**2).sum(axis=0)
        grid = np.linspace(-0.6, 0.9, 151)
        covariances = [
            forming @ (ar1_correlation(indices, r) * np.outer(root, root)) @ forming for r in grid
        ]
        expected = [
            np.trace(lag @ c) / np.trace(c) * (1 - 2 / (maps["d"].df + 2)) for c in covariances
        ]
        # Half a step of rounding, and the engine's coarser table.
        np.testing.assert_allclose(
            history.pipeline.rho.ravel(), np.interp(observed, expected, grid), atol=0.01
        )


def test_conjunction_is_the_least_t():
    for history, maps in looks("model.noise=ols", "contrasts.both=a & b"):
        each = [ols_t(history.design, history.data, history.weights({n: 1})) for n in "ab"]
        np.testing.assert_allclose(maps["both"]["t"], np.minimum(*each), atol=1e-8)


def test_redundant_rows_do_not_change_an_f_test():
    for _, maps in looks("contrasts.two=a; b", "contrasts.three=a - b; a; b"):
        np.testing.assert_allclose(maps["two"]["F"], maps["three"]["F"], rtol=1e-8)


@pytest.mark.parametrize("noise", ["ols", "ar1"])
@pytest.mark.parametrize("lost", [(), LOST])
def test_window_equals_a_fit_of_its_volumes_alone(noise, lost):
    for history, maps in looks(f"model.noise={noise}", "model.window_volumes=45", lost=lost):
        is_kept = history.indices > history.indices[-1] - 45
        for voxel in np.ndindex(SHAPE):
            whiten = whitener(history.indices[is_kept], history.pipeline.rho[voxel])
            design, data = whiten @ history.design[is_kept], whiten @ history.data[is_kept, *voxel]
            expected = ols_t(design, data, history.weights(DIFFERENCE))
            assert maps["d"]["t"][voxel] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("noise", ["ols", "ar1"])
@pytest.mark.parametrize("lost", [(), LOST])
def test_forgetting_equals_weighted_least_squares(noise, lost):
    for history, maps in looks(f"model.noise={noise}", "model.forgetting=0.96", lost=lost):
        weights = 0.96 ** np.arange(len(history.indices))[::-1]
        contrast = history.weights(DIFFERENCE)
        for voxel in np.ndindex(SHAPE):
            scale = np.sqrt(weights)[:, None] * whitener(
                history.indices, history.pipeline.rho[voxel]
            )
            t, _ = sandwich_t(
                scale @ history.design, scale @ history.data[:, *voxel], contrast, np.diag(weights)
            )
            assert maps["d"]["t"][voxel] == pytest.approx(t, abs=1e-7)
        weighted = np.sqrt(weights)[:, None] * history.design
        assert maps["d"].df == pytest.approx(
            sandwich_t(weighted, history.data, contrast, np.diag(weights))[1]
        )


@pytest.mark.parametrize("lost", [(), LOST])
def test_temporal_smoothing_has_the_effective_df_of_worsley_and_friston(lost):
    for history, maps in looks("model.noise=smooth", "model.temporal_fwhm_s=5", lost=lost):
        ages = np.subtract.outer(history.indices, history.indices)
        taps = smoothing_taps(2.5)
        assert taps[len(taps) // 2 + 1] == pytest.approx(0.5 ** ((1 / 1.25) ** 2))
        smoothing = np.where((ages >= 0) & (ages < len(taps)), taps[ages % len(taps)], 0)
        smoothing /= smoothing.sum(axis=1, keepdims=True)
        data = np.tensordot(smoothing, history.data, 1)
        t, df = sandwich_t(
            smoothing @ history.design, data, history.weights(DIFFERENCE), smoothing @ smoothing.T
        )
        np.testing.assert_allclose(maps["d"]["t"], t, atol=1e-7)
        assert maps["d"].df == pytest.approx(df)


def test_each_slice_is_fitted_with_the_design_at_its_own_time(tmp_path):
    for timed, maps in looks("model.noise=ols", slice_times_s=(1.3, 0.2)):
        for k, time_s in enumerate((1.3, 0.2)):
            rows = [
                f"{e.onset_s - time_s}\t{e.duration_s}\t{e.condition}"
                for e in timed.pipeline.design.events[:20]
            ]
            (tmp_path / "events.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
            shifted = History(plain_pipeline(events=tmp_path / "events.tsv"))
            shifted.step(*as_volumes(np.moveaxis(timed.data, 0, 3)))
            expected = ols_t(shifted.design, shifted.data, shifted.weights(DIFFERENCE))
            np.testing.assert_allclose(maps["d"]["t"][..., k], expected[..., k], atol=1e-7)


def test_multiband_slices_share_a_design_and_settings_overrule_headers():
    data = np.repeat(ar1_noise((3, 3, 1), 60), 4, axis=2)
    history = History(plain_pipeline(BLOCKS, "model.noise=ols", "input.slice_times=[0, 1, 0, 1]"))
    t = history.step(*as_volumes(data, slice_times_s=(0, 0.5, 1, 1.5))).pipeline.maps()["a"]["t"]
    np.testing.assert_array_equal(t[..., :2], t[..., 2:])
    assert np.abs(t[..., 0] - t[..., 1]).max() > 0.05


def test_percent_change_is_the_effect_over_the_fitted_baseline():
    for history, maps in looks("model.method=percent_change", "model.noise=ols"):
        means = history.design.mean(axis=0) * [name not in "ab" for name in history.names]
        (effect, baseline), *_ = ols(
            history.design, history.data, np.vstack([history.weights(DIFFERENCE), means])
        )
        np.testing.assert_allclose(maps["d"]["percent"], 100 * effect / baseline, atol=1e-8)


@pytest.mark.slow
def test_an_hour_of_volumes_builds_up_no_rounding_error():
    history = History(plain_pipeline(BLOCKS, "model.noise=ols"))
    history.step(*as_volumes(ar1_noise((2, 2, 1), 4500), tr_s=0.8))
    expected = ols_t(history.design, history.data, history.weights({"a": 1}))
    assert len(history.names) > 55
    np.testing.assert_allclose(history.pipeline.maps()["a"]["t"], expected, atol=1e-9)
