import numpy as np
import pytest
from scipy import integrate, stats

from rt import Event
from sim_scanner import Physics
from sim_scanner.balloon import balloon_response
from sim_scanner.nods import SpinHistory
from sim_scanner.responses import response_to
from tests.support.images import small_phantom

STILL = {"motion_mm": 0, "motion_degrees": 0, "drift_percent": 0, "activation_percent": 0}
QUIET = {"cardiac_percent": 0, "breathing_percent": 0, "ghost_degrees": 0, "dummy_scans": 50}


def scan(n_volumes, physics, **changes):
    options = STILL | {"tsnr": 1e6, "physics": Physics(**QUIET | physics)} | changes
    return np.array([volume.voxels for volume in small_phantom(n_volumes, **options).volumes()])


def test_the_balloon_peaks_late_undershoots_and_agrees_with_scipy():
    def rates(time_s, state):
        s, f, v, q = state
        return [
            0.2 * (time_s < 2) - 0.65 * s - 0.41 * (f - 1),
            s,
            (f - v ** (1 / 0.32)) / 0.98,
            (f * (1 - 0.66 ** (1 / f)) / 0.34 - v ** (1 / 0.32 - 1) * q) / 0.98,
        ]

    times_s = np.arange(1500) * 0.02
    solved = integrate.solve_ivp(
        rates, (0, 30), [0, 1, 1, 1], t_eval=times_s, rtol=1e-9, atol=1e-11
    )
    _, _, v, q = solved.y
    expected = 0.02 * (2.38 * (1 - q) + 2 * (1 - q / v) + 0.48 * (1 - v))
    response = balloon_response((times_s < 2).astype(float), 0.02)
    np.testing.assert_allclose(response, expected, atol=1e-5 * expected.max())
    assert 3.5 < times_s[response.argmax()] < 6 < times_s[response.argmin()]
    assert response.min() < -0.1 * response.max()


@pytest.mark.parametrize("hrf", ["spm", "glover", "balloon", (0, 1, 3, 1)])
def test_every_response_waits_for_its_block_and_settles_at_one(hrf):
    response = response_to([Event(10, 70, "task")], hrf, 100)
    np.testing.assert_allclose(response(np.array([9.9, 75])), [0, 1], atol=1e-3)


def test_an_event_of_no_duration_is_an_impulse_with_the_area_of_one_second():
    lags_s = np.arange(-5.0, 30)
    expected = (stats.gamma.pdf(lags_s, 6) - stats.gamma.pdf(lags_s, 16) / 6) / (5 / 6)
    response = response_to([Event(10, 0, "task"), Event(100, 0, "task")], "spm", 50)
    np.testing.assert_allclose(response(10 + lags_s), expected, atol=1e-4)


def test_the_balloon_answers_an_impulse_much_as_it_does_one_second():
    impulse, second = (
        response_to([event], "balloon", 50) for event in (Event(10, 0), Event(9.5, 1))
    )
    times_s = np.arange(45.0)
    np.testing.assert_allclose(impulse(times_s), second(times_s), atol=0.05 * second(times_s).max())


def test_the_approach_to_steady_state_is_that_of_pulse_after_pulse():
    physics, t1_s = Physics(flip_degrees=50), np.array([1.33, 0.83, 4.0])
    magnetisation = [np.ones(3)]
    for _ in range(200):
        tipped = magnetisation[-1] * np.cos(np.radians(50))
        magnetisation.append(1 + (tipped - 1) * np.exp(-0.8 / t1_s))
    levels = np.array([physics.tissue_levels(index, 0.8) for index in range(201)])
    np.testing.assert_allclose(levels / levels[-1], magnetisation / magnetisation[-1])
    means = scan(4, {"dummy_scans": 0}).mean(axis=(1, 2, 3))
    assert means[0] > 1.05 * means[1] and means[2] == pytest.approx(means[3], rel=0.005)


def test_pulse_and_breath_show_at_their_rates():
    at_s = np.arange(0, 100, 0.1)
    fluid = Physics().slice_levels(100, 2, at_s)[:, 2]
    power, rates_hz = np.abs(np.fft.rfft(fluid - fluid.mean())), np.fft.rfftfreq(1000, 0.1)
    assert rates_hz[power[:60].argmax()] == pytest.approx(0.28, abs=0.02)
    assert rates_hz[power.argmax()] == pytest.approx(1.1, abs=0.04)
    means = scan(6, {"breathing_percent": 2})[..., 10].mean(axis=(1, 2))
    assert 0.03 < np.ptp(means) / means.mean() < 0.041


def test_a_movement_within_a_volume_shows_in_its_later_slices_only():
    motion = np.zeros((2, 6))
    motion[1, 0] = 8
    moving, still = (scan(2, {"slice_motion": moves}, motion=motion)[0] for moves in (True, False))
    changes = np.abs(moving - still).mean(axis=(0, 1))
    assert changes[::2].max() < 0.01 and changes[3:17:2].min() > 1


def test_k_space_gives_the_ghost_the_stripes_and_rician_noise():
    physics, point = Physics(ghost_degrees=20), np.zeros((64, 64, 2))
    point[10, 5] = 1
    ghosted = physics.acquire(point, 0, [])
    assert ghosted[10, 37, 0] / ghosted[10, 5, 0] == pytest.approx(np.tan(np.radians(10)))
    striped = physics.acquire(np.full((64, 64, 2), 850.0), 0, [1])
    assert striped[..., 0].std() < 1e-6 < 100 < striped[..., 1].std()
    air = scan(1, {}, tsnr=10)[0, :2].ravel()
    assert stats.kstest(air, stats.rayleigh(scale=75).cdf).pvalue > 0.01


def test_a_slice_that_slides_into_its_neighbours_place_has_recovered_for_less_long():
    grid, t1_s = small_phantom().grid, np.array([1.33, 0.83, 4.0])
    history, times_s = SpinHistory(grid, 2.0, t1_s, 90), np.arange(20) / 10
    movements = np.tile(np.eye(4), (20, 1, 1))
    np.testing.assert_allclose(history.gains(times_s, movements), 1)
    movements[10, :3, 3] = 0.25 * grid.affine[:3, 2]  # a quarter of it was excited 0.1 s before
    expected = 0.75 + 0.25 * (1 - np.exp(-0.1 / t1_s)) / (1 - np.exp(-2 / t1_s))
    np.testing.assert_allclose(history.gains(times_s + 2, movements)[5, 5, 10], expected)
