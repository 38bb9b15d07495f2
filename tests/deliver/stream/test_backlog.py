"""What a subscriber that has stopped reading can make the engine hold."""

import contextlib
import itertools

import numpy as np
import pytest
import zmq

from rt.core.limits import MEBIBYTE
from rt.deliver.stream import backlog
from rt.deliver.stream.sockets import bind, bound_address
from tests.support.feedback import TASK
from tests.support.images import small_volumes
from tests.support.live import PATIENCE_S, LiveEngine, exported, wait_until, write


@pytest.mark.skipif(not backlog.MAY_HANG_UP, reason="libzmq would abort")
def test_a_frozen_subscriber_is_let_go_and_a_sound_one_loses_nothing(monkeypatch):
    monkeypatch.setattr(backlog, "MAX_UNREAD_MAP_BYTES", 16 * MEBIBYTE)
    alarms, held_mib = [], []
    with contextlib.ExitStack() as stack:
        stack.callback((context := zmq.Context()).destroy, linger=0)
        publisher = bind(context, zmq.XPUB, "tcp://127.0.0.1:*", "stream.publish", None)
        publisher.xpub_verbose, publisher.linger = True, 0
        waiting = stack.enter_context(contextlib.closing(backlog.Backlog(publisher, alarms.append)))
        sound, frozen = (context.socket(zmq.SUB) for _ in range(2))
        for subscriber in (sound, frozen):
            subscriber.rcvhwm, subscriber.rcvtimeo = 1, 1000 * PATIENCE_S
            subscriber.subscribe(b"")
            subscriber.connect(bound_address(publisher))
            publisher.recv()

        def publish(number):
            waiting.make_room()
            waiting.hold(voxels := np.full(2 * MEBIBYTE, number, np.uint8))
            publisher.send(voxels.data, copy=False)
            assert sound.recv()[0] == number

        for number in range(100):
            publish(number)
            held_mib.append(waiting.held_bytes / MEBIBYTE)
        wait_until(lambda: publish(200) or waiting.held_bytes <= 4 * MEBIBYTE)
        wait_until(lambda: publish(201) or (frozen.poll(10) and frozen.recv()[0] == 201))
    assert 16 < max(held_mib) < 100
    assert {alarm.code for alarm in alarms} == {"peer_frozen"}


@pytest.mark.slow
@pytest.mark.parametrize("thaws", [False, True])
def test_where_none_can_be_let_go_only_maps_pause_until_it_reads_or_closes(
    tmp_path, monkeypatch, thaws
):
    monkeypatch.setattr(backlog, "MAY_HANG_UP", False)
    monkeypatch.setattr(backlog, "MAX_UNREAD_MAP_BYTES", MEBIBYTE)
    files = enumerate(exported(volumes=small_volumes(160)))
    (folder := tmp_path / "in").mkdir()
    with contextlib.ExitStack() as stack:
        live = stack.enter_context(LiveEngine(folder, tmp_path / "out", TASK, "model.noise=ols"))
        sound = stack.enter_context(live.client(topics=("status", "volume", "map", "inference")))
        stack.callback((context := zmq.Context()).destroy, linger=0)
        frozen = context.socket(zmq.SUB)
        frozen.rcvhwm, frozen.rcvbuf, frozen.rcvtimeo = 1, 2**16, 1000 * PATIENCE_S
        frozen.subscribe(b"")
        frozen.connect(live.engine.listening["publish"])
        frozen.recv_multipart(), sound.receive(PATIENCE_S)
        for _, volume in itertools.islice(files, 30):
            write(folder, volume)

        def topics_of_next_volume():
            (index, volume), topics = next(files), set()
            write(folder, volume)
            while "inference" not in topics:
                message = sound.receive(PATIENCE_S)
                topics |= {message.topic} if message.fields.get("index") == index else set()
            return topics - {"status"}

        wait_until(lambda: "map" not in topics_of_next_volume())
        assert [topics_of_next_volume() for _ in range(3)] == [{"volume", "inference"}] * 3
        while thaws and frozen.poll(200):
            frozen.recv_multipart()
        if not thaws:
            frozen.close(linger=0)
        wait_until(lambda: "map" in topics_of_next_volume())
    assert live.codes.count("peer_frozen") == 1
