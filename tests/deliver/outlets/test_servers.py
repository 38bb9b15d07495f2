"""Pyneal's and MURFI's, against their documented bytes."""

import contextlib
import json
import re
import socket
import threading
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rt
from rt.deliver.outlets import tenure
from tests.support.live import exported, wait_until, write
from tests.support.outlets import ask, connect, engine_with

ANY_PORT = "127.0.0.1:*"


def murfi_request(time_point, roi):
    return (
        '<?xml version="1.0" encoding="UTF-8"?><info>'
        f'<get dataid=":*:*:*:{time_point}:*:*:roi-weightedave:{roi}:"></get></info>\n'
    ).encode()


def test_pyneal_answers_not_found_and_then_the_values_by_name(tmp_path):
    with engine_with(tmp_path, "pyneal", address=ANY_PORT) as live:
        assert ask(live, "pyneal", b"0003") == b'{"foundResults": false}\n'
        write(tmp_path, *exported())
        sent = live.finished_run().feedback
        for request, index in ((b"0003", 3), (b"7\n", 7), (b"0000", 0)):
            numbers = {name: value or 0 for name, value in sent[index].items()}
            assert json.loads(ask(live, "pyneal", request)) == {"foundResults": True, **numbers}
        assert sent[0]["raw"] is None
        assert json.loads(ask(live, "pyneal", b"0008")) == {"foundResults": False}


@pytest.mark.slow
def test_the_next_runs_script_is_not_given_the_last_runs_values(tmp_path, monkeypatch):
    monkeypatch.setattr(tenure, "KEPT_AFTER_RUN_S", 0)
    with engine_with(tmp_path, "pyneal", address=ANY_PORT) as live:
        write(tmp_path, *exported())
        live.finished_run()
        assert json.loads(ask(live, "pyneal", b"0003")) == {"foundResults": False}


def test_a_script_gets_the_last_volume_from_an_engine_that_is_about_to_exit(tmp_path):
    with engine_with(tmp_path, "pyneal", address=ANY_PORT, once=True) as live:
        files = exported()
        write(tmp_path, *files[:7])
        wait_until(lambda: b"true" in ask(live, "pyneal", b"0006"))
        write(tmp_path, files[7])
        wait_until(lambda: live.ended)
        assert b"true" in ask(live, "pyneal", b"0007")


def test_murfi_counts_from_one_and_never_sends_nan(tmp_path):
    def as_the_stock_client_reads(time_point):
        with connect(live, "murfi") as connection:
            connection.sendall(murfi_request(time_point, "raw"))
            return re.sub("<.*?>", "", connection.recv(4096).decode())

    with engine_with(tmp_path, "murfi", "input.late_wait_s=0.1", address=ANY_PORT) as live:
        assert as_the_stock_client_reads(1) == "\n"
        write(tmp_path, *(files for n, files in enumerate(exported()) if n != 4))
        sent = live.finished_run().feedback
        assert as_the_stock_client_reads(3) == f"{sent[2]['raw']:.6f} \n"
        assert as_the_stock_client_reads(5) == f"{sent[3]['raw']:.6f} \n"
        reply = ElementTree.fromstring(ask(live, "murfi", murfi_request(8, "*")))
        assert [(data.get("roi"), data.get("tr")) for data in reply] == [("v1", "8"), ("raw", "8")]
        assert reply[0].get("dataid") == ":*:*:*:8:*:*:roi-weightedave:v1:"
        for bad in (
            b"<info><get\n",
            b'<!DOCTYPE a [<!ENTITY b "c">]><info/>\n',
            murfi_request(1, "v"),
        ):
            assert ElementTree.fromstring(ask(live, "murfi", bad))[0].get("name") == "error"
        assert "cannot answer" in live.wait_for_alarm("bad_request").message


@pytest.mark.parametrize("protocol", ["pyneal", "murfi"])
def test_any_request_gets_one_line(tmp_path, protocol):
    request, parse = {
        "pyneal": (b"0001", json.loads),
        "murfi": (murfi_request(1, "v1"), ElementTree.fromstring),
    }[protocol]

    @given(junk=st.binary(max_size=20), start=st.integers(0, 120), length=st.integers(0, 20))
    def check(junk, start, length):
        reply = ask(live, protocol, request[:start] + junk + request[start + length :] + b"\n")
        assert reply.index(b"\n") == len(reply) - 1
        assert parse(reply) is not None

    with engine_with(tmp_path, protocol, address=ANY_PORT) as live:
        check()


def test_silent_flooding_and_vanished_callers_hold_up_nothing_and_are_not_kept(tmp_path):
    def flood():
        while not is_done.is_set():
            with contextlib.suppress(OSError), connect(live, "pyneal") as connection:
                connection.sendall(bytes(100_000))

    is_done = threading.Event()
    with engine_with(tmp_path, "pyneal", address=ANY_PORT) as live, contextlib.ExitStack() as stack:
        silent = [stack.enter_context(connect(live, "pyneal")) for _ in range(100)]
        assert silent[0].recv(1) == b""  # it made room for later ones
        threading.Thread(target=flood).start()
        stack.callback(is_done.set)
        write(tmp_path, *exported())
        wait_until(lambda: b"true" in ask(live, "pyneal", b"0007"))
        assert len(live.finished_run().feedback) == 8


def test_only_listed_addresses_are_served(tmp_path):
    with engine_with(tmp_path, "pyneal", address=ANY_PORT, allow="127.0.0.2") as live:
        assert ask(live, "pyneal", b"0000", "127.0.0.2") == b'{"foundResults": false}\n'
        assert ask(live, "pyneal", b"0000", "127.0.0.3") == b""
        assert "127.0.0.3" in live.wait_for_alarm("peer_refused").message


def test_a_busy_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(rt.RtfmriError, match=f"{address}: address already in use"):
            engine_with(tmp_path, "pyneal", address=address)


def test_a_restarted_script_is_not_given_the_aborted_runs_values(tmp_path):
    with engine_with(tmp_path, "pyneal", "input.stall_s=0.3", address=ANY_PORT) as live:
        write(tmp_path, *exported()[:5])
        live.wait_for_alarm("stall")
        assert [b"true" in ask(live, "pyneal", index) for index in (b"0", b"4")] == [False, True]


@pytest.mark.slow
def test_murfi_answers_nothing_but_regions_with_feedback(tmp_path):
    with engine_with(tmp_path, "murfi", address=ANY_PORT) as live:
        write(tmp_path, *exported())
        live.finished_run()
        for name, count in ((b"design-matrix", 0), (b"motion", 0), (b"roi-mean", 2)):
            request = murfi_request(3, "*").replace(b"roi-weightedave", name)
            assert len(ElementTree.fromstring(ask(live, "murfi", request))) == count


@pytest.mark.parametrize(("choice", "index"), [(None, 2), ("true", 2), ("false", 3)])
@pytest.mark.slow
def test_discarded_volumes_count_unless_the_outlet_says_otherwise(tmp_path, choice, index):
    keys = {"count_discarded": choice} if choice else {}
    with engine_with(tmp_path, "murfi", address=ANY_PORT, **keys) as live:
        write(tmp_path, *exported())
        sent = live.finished_run().feedback
        (data,) = ElementTree.fromstring(ask(live, "murfi", murfi_request(3, "raw")))
    assert float(data.text) == pytest.approx(sent[index]["raw"], abs=1e-6)
    assert ("outlet_counts_discarded" in live.codes) == (choice is None)


@pytest.mark.slow
@pytest.mark.parametrize("edition", [2, 3])
def test_the_last_value_stands_for_six_seconds_of_lost_volumes_and_an_intensity_for_ever(
    tmp_path, edition
):
    files = exported()
    with engine_with(tmp_path, "pyneal", f"rules.edition={edition}", address=ANY_PORT) as live:
        write(tmp_path, *files[:3], files[7])
        last = live.finished_run().feedback[2]
        replies = [json.loads(ask(live, "pyneal", b"%04d" % index)) for index in range(3, 7)]
    assert [each["raw"] for each in replies] == [last["raw"]] * 4
    assert [each["v1"] for each in replies] == [last["v1"]] * 3 + [last["v1"] * (edition == 2)]
    assert last["v1"]
