import pytest

from rt.study.config.network import from_this_machine


@pytest.mark.parametrize(
    ("bound", "reached"),
    [("0.0.0.0", "127.0.0.1"), ("*", "127.0.0.1"), ("127.0.0.2", "127.0.0.2")],
)
def test_a_socket_on_every_interface_is_reached_on_loopback(bound, reached):
    assert from_this_machine(f"tcp://{bound}:5570") == f"tcp://{reached}:5570"
