"""The FieldTrip buffer: a header, and rings of samples and events that any client may read.

A message is a version (1), a command and the size of the rest, in the client's own byte order. Each
request gets one reply. Everything is held little-endian here.
"""

import itertools
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rt.core.compute.throttle import Throttle
from rt.core.limits import MAX_PUSHED_BYTES, MAX_REQUEST_BYTES, MAX_VOLUMES, MEBIBYTE
from rt.core.network.serving import BadMessage, Connection

TYPES = ("S1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")
NAMES_CHUNK, NIFTI_CHUNK, SIEMENS_CHUNK = 1, 5, 6
_PUT_HEADER, _PUT_DATA, _PUT_EVENTS = 0x0101, 0x0102, 0x0103
_GET_HEADER, _GET_DATA, _GET_EVENTS = 0x0201, 0x0202, 0x0203
_FLUSH_ALL, _FLUSH_DATA, _FLUSH_EVENTS, _WAIT = 0x0301, 0x0302, 0x0303, 0x0402
_UNANSWERED = {0x0501: _PUT_HEADER, 0x0502: _PUT_DATA, 0x0503: _PUT_EVENTS}
_DONE, _FAILED = 4, 5  # the low byte of a reply
_NEWEST = 0xFFFFFFFF
_EVENTS_KEPT, _KEPT_BYTES, _MOST_CHUNKS = 100, 64 * MEBIBYTE, 64
_BYTE_ORDERS = {b"\1\0": "<", b"\0\1": ">"}


class Refused(Exception):
    """A request fails, and the connection goes on. A text is for the operator."""


@dataclass(frozen=True)
class Header:
    """`kind` is a place in TYPES, and `chunks` has each chunk's content by its kind."""

    n_channels: int
    rate_hz: float
    kind: int
    chunks: dict[int, bytes]

    @property
    def dtype(self) -> np.dtype:
        """That of a value as it is held."""
        return np.dtype("<" + TYPES[self.kind])

    def packed(self, order: str, n_samples: int, n_events: int) -> bytes:
        """As it is sent, in that byte order."""
        chunks = b"".join(
            struct.pack(order + "II", kind, len(content)) + content
            for kind, content in self.chunks.items()
        )
        counts = (self.n_channels, n_samples, n_events)
        return struct.pack(order + "IIIfII", *counts, self.rate_hz, self.kind, len(chunks)) + chunks


@dataclass(frozen=True)
class Event:
    """`content` is the label and then the value. `layout` is the type and count of each."""

    layout: tuple[int, ...]
    times: tuple[int, ...]  # the sample, the offset and the duration
    content: bytes

    def packed(self, order: str) -> bytes:
        """As it is sent, in that byte order."""
        content = _swapped(self.content, self.layout) if order == ">" else self.content
        return struct.pack(order + "4I3iI", *self.layout, *self.times, len(content)) + content


class Keeper(Protocol):
    """Takes what a client puts, before the client is answered. Each method may raise Refused."""

    def begin(self, header: Header) -> Header:
        """Returns the header as other clients may see it."""

    def begin_again(self) -> None:
        """The samples count from 0 again, under the same header."""

    def keep(self, number: int, sample: bytes) -> None: ...


def _message(command: int, body: bytes, order: str) -> bytes:
    """A whole request or reply."""
    return struct.pack(order + "HHI", 1, command, len(body)) + body


class Buffer:
    """Without a `keeper`, clients may put nothing but events."""

    def __init__(self, complain: Callable[[str], None], keeper: Keeper | None = None) -> None:
        self._complain = complain
        self._keeper = keeper
        self._changed = threading.Condition()
        self._putting = threading.Lock()
        self._throttle = Throttle()
        self._header: Header | None = None
        self._samples: deque[bytes] = deque()
        self._events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self.n_samples = self._n_events = 0
        self.n_read = 0  # how far any client has got

    def begin(self, header: Header | None) -> None:
        """Forget everything, and go on with this header."""
        sample_bytes = header.n_channels * header.dtype.itemsize if header else 1
        with self._changed:
            self._header, self.n_samples, self._n_events, self.n_read = header, 0, 0, 0
            self._samples = deque(maxlen=min(max(_KEPT_BYTES // sample_bytes, 1), MAX_VOLUMES))
            self._events.clear()
            self._changed.notify_all()

    def add_sample(self, sample: bytes) -> None:
        """Add one value for each channel."""
        with self._changed:
            self._samples.append(sample)
            self.n_samples += 1
            self._changed.notify_all()

    def add_event(self, event: Event) -> None:
        """One at sample -1 is put at the present sample."""
        with self._changed:
            if event.times[0] == -1:
                event = Event(event.layout, (self.n_samples, *event.times[1:]), event.content)
            self._events.append(event)
            self._n_events += 1
            self._changed.notify_all()

    def serve(self, connection: Connection) -> None:
        """Answer one client until it leaves. Raises BadMessage."""
        while connection.has_more():
            start = connection.read(8)
            if (order := _BYTE_ORDERS.get(start[:2])) is None:
                raise BadMessage("is not of version 1 of the protocol")
            given, size = struct.unpack(order + "HI", start[2:])
            command = _UNANSWERED.get(given, given)
            is_large = self._keeper is not None and command in (_PUT_HEADER, _PUT_DATA)
            if size > (limit := MAX_PUSHED_BYTES if is_large else MAX_REQUEST_BYTES):
                raise BadMessage(f"is over the limit of {limit // 1024} KiB")
            body, outcome, reply = connection.read(size), _FAILED, b""
            started_s = time.thread_time()
            try:
                if command == _WAIT:
                    reply = self._wait(connection, order, body)
                else:
                    reply = self._answer(command, order, body)
                outcome = _DONE
            except Refused as problem:
                if str(problem):
                    self._complain(str(problem))
            except (struct.error, IndexError, ValueError):
                self._complain("does not hold what its sizes and types say")
            if given == command:
                connection.send(_message(command & 0xFF00 | outcome, reply, order))
            if not is_large or outcome == _FAILED:  # no image waits for a flood of readers
                self._throttle.charge(time.thread_time() - started_s)

    def _answer(self, command: int, order: str, body: bytes) -> bytes:
        if command in (_GET_HEADER, _GET_DATA, _GET_EVENTS):
            return self._get(command, order, body)
        if command == _PUT_EVENTS and self._header:
            for event in list(_events_in(body, order)):
                self.add_event(event)
        elif command == _FLUSH_EVENTS and self._header:
            with self._changed:
                self._events.clear()
                self._n_events = 0
        elif command in (_PUT_EVENTS, _FLUSH_EVENTS):
            raise Refused
        elif command not in (_PUT_HEADER, _PUT_DATA, _FLUSH_ALL, _FLUSH_DATA):
            raise BadMessage(f"has the unknown command {command:#06x}")
        elif self._keeper is None:
            raise Refused("would change the feedback, which only rtfmri writes")
        else:
            with self._putting:
                self._put(self._keeper, command, order, body)
        return b""

    def _put(self, keeper: Keeper, command: int, order: str, body: bytes) -> None:
        if command == _PUT_HEADER:
            self.begin(None)  # if it is refused, its samples must not join the last run
            self.begin(keeper.begin(_header_in(body, order)))
        elif command == _FLUSH_ALL:
            self.begin(None)
        elif (header := self._header) is None:
            raise Refused("came before any header. Start the sender again" * (command == _PUT_DATA))
        elif command == _FLUSH_DATA:
            keeper.begin_again()
            self.begin(header)
        else:
            n_channels, n_samples, kind, size = struct.unpack_from(order + "4I", body)
            if (n_channels, kind) != (header.n_channels, header.kind):
                raise Refused("has other channels or another type than its header")
            if size != len(body) - 16 or n_samples > MAX_VOLUMES:
                raise ValueError
            values = np.frombuffer(body, order + TYPES[kind], offset=16)
            for sample in values.reshape(n_samples, n_channels).astype(header.dtype, copy=False):
                try:
                    keeper.keep(self.n_samples, content := sample.tobytes())
                finally:  # a sample has no number but its place, which a lost one keeps
                    self.add_sample(content)

    def _get(self, command: int, order: str, body: bytes) -> bytes:
        with self._changed:
            if (header := self._header) is None:
                raise Refused
            if command == _GET_HEADER:
                return header.packed(order, self.n_samples, self._n_events)
            if command == _GET_EVENTS:
                span = _span(body, order, len(self._events), self._n_events)
                return b"".join(e.packed(order) for e in itertools.islice(self._events, *span))
            span = _span(body, order, len(self._samples), self.n_samples)
            samples = list(itertools.islice(self._samples, *span))
            self.n_read = max(self.n_read, self.n_samples - len(self._samples) + span[1])
        values = np.frombuffer(b"".join(samples), header.dtype).astype(order + TYPES[header.kind])
        sizes = (header.n_channels, len(samples), header.kind, values.nbytes)
        return struct.pack(order + "4I", *sizes) + values.tobytes()

    def _wait(self, connection: Connection, order: str, body: bytes) -> bytes:
        n_samples, n_events, timeout_ms = struct.unpack(order + "3I", body)
        until_s = time.perf_counter() + timeout_ms / 1000
        with self._changed:
            samples = self._samples  # another ring means another run, of which the client must hear
            while self._header and self.n_samples <= n_samples and self._n_events <= n_events:
                left_s = until_s - time.perf_counter()
                if left_s <= 0 or connection.is_ended or samples is not self._samples:
                    break
                self._changed.wait(min(left_s, 0.1))
            if self._header is None:
                raise Refused
            return struct.pack(order + "II", self.n_samples, self._n_events)


def _span(body: bytes, order: str, n_kept: int, count: int) -> tuple[int, int]:
    """The start and stop in a ring that has the last `n_kept` of `count`."""
    oldest = count - n_kept
    first, last = struct.unpack(order + "II", body) if body else (oldest, _NEWEST)
    last = count - 1 if last == _NEWEST else last
    if not oldest <= first <= last < count:
        raise Refused
    return first - oldest, last + 1 - oldest


def _header_in(body: bytes, order: str) -> Header:
    n_channels, _, _, rate_hz, kind, size = struct.unpack_from(order + "IIIfII", body)
    if size != len(body) - 24 or not n_channels or kind >= len(TYPES):
        raise ValueError
    chunks, at = {}, 24
    for _ in range(_MOST_CHUNKS):
        if at < len(body):
            chunk_kind, size = struct.unpack_from(order + "II", body, at)
            chunks[chunk_kind], at = body[at + 8 : at + 8 + size], at + 8 + size
    if at != len(body):
        raise ValueError
    return Header(n_channels, rate_hz, kind, chunks)


def _events_in(body: bytes, order: str) -> Iterator[Event]:
    at = 0
    while at < len(body):
        *fields, size = struct.unpack_from(order + "4I3iI", body, at)
        layout, content, at = tuple(fields[:4]), body[at + 32 : at + 32 + size], at + 32 + size
        swapped = _swapped(content, layout)  # which also checks the sizes
        yield Event(layout, tuple(fields[4:]), swapped if order == ">" else content)


def _swapped(content: bytes, layout: tuple[int, ...]) -> bytes:
    label = np.frombuffer(content, TYPES[layout[0]], layout[1])
    value = np.frombuffer(content, TYPES[layout[2]], layout[3], label.nbytes)
    return label.byteswap().tobytes() + value.byteswap().tobytes()
