"""Trials from a live engine: the stream, the client, the table, and a restart."""

import pandas as pd
import pytest

import rt
from rt.testing import assert_reproduces
from tests.support.feedback import OCCIPUT, signal
from tests.support.live import PATIENCE_S, LiveEngine, write
from tests.support.sessions import N_VOLUMES, ONSETS_S, series

BY_TRIAL = (
    *signal(roi=OCCIPUT, delivery="trial"),
    f"input.volumes={N_VOLUMES}",
    "output.report=false",
)
BLOCKS = 'model.blocks={order=["on", "rest"], duration_s=10, start_s=10, repeats=4}'


@pytest.mark.slow
def test_a_script_reports_trials_and_waits_for_each_in_one_run_after_another(tmp_path):
    (watch := tmp_path / "in").mkdir()
    with LiveEngine(watch, tmp_path / "out", *BY_TRIAL) as live, live.subscribed() as engine:
        for number in (1, 2):
            files, n_sent, heard = series(number), 0, []
            for trial, onset_s in enumerate(ONSETS_S[:3]):
                engine.send_event("on", onset_s, 10)
                write(watch, *files[n_sent : (n_sent := onset_s // 2 + 8)])
                live.wait_for_rows((number - 1) * N_VOLUMES + n_sent)
                with pytest.raises(TimeoutError, match=f"Trial {trial} did not come"):
                    engine.wait_for_trial(trial, 0.05)
                write(watch, *files[n_sent : (n_sent := n_sent + 1)])
                heard.append(engine.wait_for_trial(trial, PATIENCE_S)["s"])
            with live.client(topics=()) as latecomer:
                assert latecomer.wait_for_trial(1, PATIENCE_S) == {"s": heard[1]}
            write(watch, *files[n_sent:])
            run = live.finished_run(number)
            table = pd.read_csv(run.folder / "trials.tsv", sep="\t")
            assert table.to_dict("list") == {
                "trial": [0, 1, 2],
                "onset": [10, 30, 50],
                "trial_type": ["on"] * 3,
                "index": [13, 23, 33],
                "s": pytest.approx(heard, abs=1e-12),
            }
            assert min(heard) > 1
    assert_reproduces(run.folder)


@pytest.mark.slow
def test_a_restart_loses_no_trial_and_repeats_none(tmp_path):
    (watch := tmp_path / "in").mkdir()
    files = series(1)
    with LiveEngine(watch, tmp_path / "out", *BY_TRIAL, BLOCKS) as live:
        write(watch, *files[:20])
        live.wait_for_rows(20)
    with LiveEngine(watch, tmp_path / "out", *BY_TRIAL, BLOCKS) as live, live.client() as engine:
        write(watch, *files[20:30])
        second = engine.wait_for_trial(1, PATIENCE_S)
        write(watch, *files[30:])
        run = live.finished_run()
    assert [(each["trial"], each["index"]) for each in run.trials] == [
        (0, 13),
        (1, 23),
        (2, 33),
        (3, 39),
    ]
    assert run.trials[1]["s"] == second["s"]
    assert rt.replay(run.folder, tmp_path / "again")[0].trials == run.trials
