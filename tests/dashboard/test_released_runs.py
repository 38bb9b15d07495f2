import numpy as np
import pytest

import rt
from tests.support.real_data import EDITION_2, FORMAT_1
from tests.support.window import settle, window_on


@pytest.mark.slow
@pytest.mark.parametrize("folder", [FORMAT_1, EDITION_2 / "P01/run-02", EDITION_2 / "P01/run-03"])
def test_a_released_run_is_shown_as_it_was_saved(qtbot, folder):
    run = rt.open_run(folder)
    with window_on(qtbot, folder) as window:
        settle(qtbot, window.console)
        data = window.console.feed.data
        assert data.state == "complete"
        assert data.history.feedback == run.feedback
        assert (set(data.regions), set(data.patterns)) == (set(run.regions), set(run.patterns))
        assert np.array_equal(data.view.z, run.map(data.view.contrast).get_fdata(), equal_nan=True)
