"""Both sockets together."""

import zmq

from rt.config import StreamSettings
from rt.sinks import Sink
from rt.stream.control import ControlServer
from rt.stream.publisher import Publisher
from rt.stream.sockets import bind, bound_address
from rt.stream.state import LiveState


class StreamServer:
    def __init__(self, settings: StreamSettings) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            publish = bind(self._context, zmq.XPUB, settings.publish, "stream.publish")
            control = bind(self._context, zmq.ROUTER, settings.control, "stream.control")
        except BaseException:
            self._context.destroy()
            raise
        self.publish_address, self.control_address = map(bound_address, (publish, control))
        self._state = LiveState()
        self.control = ControlServer(control, self._state)
        # The state comes first, so that whoever hears of a volume can also ask about it.
        self.sinks: list[Sink] = [
            self._state,
            Publisher(publish, self._state, self.control_address),
        ]

    def close(self) -> None:
        self.control.close()
        self._state.close()
        self._context.destroy()
