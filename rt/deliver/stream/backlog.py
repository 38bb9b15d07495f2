"""Bounds the maps that are held for subscribers who have stopped reading.

ZeroMQ limits each one's queue by messages, and a map can be tens of megabytes. It cannot say whose
queue is full, but that is a connection which takes no more bytes. Hanging up frees the queue, and
the subscriber connects again by itself once it reads. On Windows, libzmq aborts the process if a
connection is shut down under it, so there no more maps are sent until the queue is free.
"""

import contextlib
import selectors
import socket
import sys
import weakref
from collections.abc import Callable

import zmq
from zmq.utils.monitor import recv_monitor_message

from rt.core.alarm import Alarm
from rt.core.arrays import Array
from rt.core.limits import MAX_UNREAD_MAP_BYTES, MEBIBYTE

_LEAST_SETS = 3  # of maps, however large, may be on their way to a sound subscriber
MAY_HANG_UP = sys.platform != "win32"


class Backlog:
    """Use it from the publisher's thread. `report` raises an alarm."""

    def __init__(self, publisher: "zmq.Socket[bytes]", report: Callable[[Alarm], None]) -> None:
        self._publisher = publisher
        self._report = report
        self._monitor = publisher.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._descriptors: set[int] = set()
        self._sets: list[list[weakref.ref[Array]]] = []
        self._is_withholding = False

    @property
    def held_bytes(self) -> int:
        """Those of the maps that have not left yet."""
        return sum(a.nbytes for each in self._sets for ref in each if (a := ref()) is not None)

    def hold(self, *arrays: Array) -> None:
        """These are about to be sent. ZeroMQ keeps them until the last subscriber has them."""
        self._sets[-1] += map(weakref.ref, arrays)

    def make_room(self) -> bool:
        """Call it before each set of maps. Returns whether they may be sent."""
        self._sets = [each for each in self._sets if any(ref() is not None for ref in each)]
        is_full = len(self._sets) >= _LEAST_SETS and self.held_bytes > MAX_UNREAD_MAP_BYTES
        if is_full and MAY_HANG_UP:
            self.tend()
            if sum(map(_hang_up_if_blocked, self._descriptors)):
                self._tell_of_frozen("must connect again")
        elif is_full and not self._is_withholding:
            self._tell_of_frozen("no subscriber gets maps until it reads them or is closed")
        self._is_withholding = is_full and not MAY_HANG_UP
        self._sets.append([])
        return not self._is_withholding

    def tend(self) -> None:
        """Note who has come and gone."""
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)
            has_come = event["event"] == zmq.EVENT_ACCEPTED
            (self._descriptors.add if has_come else self._descriptors.discard)(int(event["value"]))

    def close(self) -> None:
        """Stop listening for connections."""
        self._publisher.disable_monitor()
        self._monitor.close(linger=0)

    def _tell_of_frozen(self, outcome: str) -> None:
        message = f"A subscriber left {MAX_UNREAD_MAP_BYTES // MEBIBYTE} MiB of maps unread"
        self._report(Alarm("peer_frozen", f"{message}, and {outcome}."))


def _hang_up_if_blocked(descriptor: int) -> bool:
    with (
        contextlib.suppress(OSError),  # it has just gone
        socket.socket(fileno=socket.dup(descriptor)) as connection,
        selectors.DefaultSelector() as selector,
    ):
        selector.register(connection, selectors.EVENT_WRITE)
        if not selector.select(0):
            connection.shutdown(socket.SHUT_RDWR)
            return True
    return False
