"""What a task script sees."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rt import client as client_module
from rt.client import Client
from tests.support.feedback import OCCIPUT, signal
from tests.support.images import small_volumes
from tests.support.live import LiveEngine, exported, free_port, wait_until, write

STUDY = ("input.volumes=8", *signal(roi=OCCIPUT))


def follow(client):
    return [client.wait_for_feedback(index, timeout_s=60) for index in range(8)]


@pytest.mark.slow
def test_a_script_gets_every_volume_even_from_an_engine_that_has_exited(tmp_path):
    files = exported()
    with (
        LiveEngine(tmp_path, tmp_path / "out", *STUDY, once=True) as live,
        live.subscribed() as client,
    ):
        with pytest.raises(TimeoutError, match="Volume 0"):
            client.wait_for_feedback(0, timeout_s=0.1)
        assert client.latest() is None
        write(tmp_path, files[0])
        first = client.wait_for_feedback(0, timeout_s=30)
        write(tmp_path, *files[1:])
        run = live.finished_run()
        live.join()
        assert follow(client) == run.feedback == [first, *run.feedback[1:]]
        assert client.latest() == ("run-01", 7, run.feedback[7])


def test_a_late_script_gets_what_was_sent_before_it_joined(tmp_path):
    with LiveEngine(tmp_path, tmp_path / "out", *STUDY) as live:
        write(tmp_path, *exported()[:5])
        live.wait_for_rows(5)
        with live.client() as client:
            assert client.wait_for_feedback(2, timeout_s=30) == client.feedback(2)
            assert client.latest() == ("run-01", 4, client.feedback(4))
            client.reconnect()
            assert client.wait_for_volume(3, timeout_s=30)["status"] == "ok"


@pytest.mark.parametrize("follows_the_first", [True, False])
def test_a_finished_runs_values_are_not_taken_for_the_next_runs(tmp_path, follows_the_first):
    with (
        LiveEngine(tmp_path, tmp_path / "out", *STUDY) as live,
        live.subscribed() as client,
        ThreadPoolExecutor() as pool,
    ):
        files = exported()
        write(tmp_path, *files[:7])
        if follows_the_first:
            client.wait_for_feedback(6, timeout_s=30)
        write(tmp_path, files[7])
        live.finished_run()
        with pytest.raises(TimeoutError):
            client.wait_for_feedback(0, timeout_s=0.3)
        files = exported(volumes=small_volumes(8, seed=1), series_number=8)
        write(tmp_path, files[0])
        client.wait_for_feedback(0, timeout_s=30)
        heard = pool.submit(follow, client)
        write(tmp_path, *files[1:])
        assert heard.result() == live.finished_run(2).feedback


def test_a_client_outlives_a_restart_of_the_engine(tmp_path):
    addresses = [f"tcp://127.0.0.1:{free_port()}" for _ in range(2)]
    ports = (f"stream.publish={addresses[0]}", f"stream.control={addresses[1]}")
    with Client(*addresses) as client:
        for seed in (0, 1):
            folder = tmp_path / str(seed)
            with LiveEngine(folder, folder / "out", *STUDY, *ports) as live:
                client.wait_until_ready()
                write(folder, *exported(volumes=small_volumes(8, seed=seed))[:3])
                live.wait_for_rows(3)
                heard = [client.wait_for_feedback(index, timeout_s=30) for index in range(3)]
                wait_until(lambda: client.latest() is not None)
            assert heard == live.finished_run().feedback


def test_a_script_that_asks_just_after_the_last_volume_gets_it_once(tmp_path, monkeypatch):
    monkeypatch.setattr(client_module, "_NEWCOMERS_LAST_CALL_S", 15)
    with LiveEngine(tmp_path, tmp_path / "out", *STUDY) as live, live.subscribed() as early:
        write(tmp_path, *exported())
        run = live.finished_run()
        with live.client() as late:
            for client in (early, late):
                assert client.wait_for_feedback(7, timeout_s=5) == run.feedback[7]
                with pytest.raises(TimeoutError):
                    client.wait_for_feedback(7, timeout_s=0.3)


def test_the_latest_value_lapses_after_the_run_but_not_during_it(tmp_path, monkeypatch):
    monkeypatch.setattr(client_module, "_LAST_CALL_S", 0.2)
    files = exported()
    with (
        LiveEngine(tmp_path, tmp_path / "out", *STUDY, "input.stall_s=600") as live,
        live.subscribed() as client,
    ):
        write(tmp_path, *files[:4])
        client.wait_for_volume(3, timeout_s=30)
        time.sleep(0.4)
        assert client.latest().volume == 3
        write(tmp_path, *files[4:])
        live.finished_run()
        time.sleep(0.4)
        assert client.latest() is None


@pytest.mark.slow
def test_after_an_abort_each_script_gets_its_own_runs_values_alone(tmp_path):
    with (
        LiveEngine(tmp_path, tmp_path / "out", *STUDY, "input.stall_s=0.3") as live,
        live.subscribed() as old,
    ):
        write(tmp_path, *exported()[:5])
        old.wait_for_feedback(4, timeout_s=30)
        live.wait_for_alarm("stall")
        with live.subscribed() as new:
            with pytest.raises(TimeoutError):
                new.wait_for_feedback(0, timeout_s=0.3)
            assert new.latest() is new.feedback(0) is None
            write(tmp_path, *exported(volumes=small_volumes(8, seed=1), series_number=8))
            assert follow(new) == live.finished_run(2).feedback
        with pytest.raises(TimeoutError, match="another has begun"):
            old.wait_for_feedback(5, timeout_s=30)


def test_each_value_comes_with_its_sd_in_the_message_the_reply_and_the_record(tmp_path):
    with (
        LiveEngine(tmp_path, tmp_path / "out", *STUDY, "input.discard=1") as live,
        live.subscribed() as client,
    ):
        assert client.feedback_sd(0) is None
        write(tmp_path, *exported())
        sent = [each.fields["sd"] for each in client.messages(30) if each.topic == "feedback"]
        assert sent == [{"s": row["s_sd"]} for row in live.finished_run().feedback_quality]
        assert sent == [client.feedback_sd(index) for index in range(8)]
    assert sent[0] == {"s": None}
    assert all(0 < each["s"] < 1 for each in sent[1:])
