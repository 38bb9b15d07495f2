"""Addresses, and who may connect to them. Nothing is open to other machines unless it says so."""

import ipaddress
import re
from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator

from rt.study.config.fields import OneOrMore

ANYONE = "any"
RECEIVERS = ("dicom", "vsend", "fieldtrip", "mrd")  # keys of [input], and the protocols


def _address(address: str) -> str:
    pattern = r"(?:(?:tcp|udp)://)?([\w.*-]+):(\d{1,5}|\*)"
    match = re.fullmatch(pattern, address.strip(), re.IGNORECASE)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise ValueError(f'"{address}" is not an address such as "127.0.0.1:5570"')
    return f"tcp://{'127.0.0.1' if match[1].lower() == 'localhost' else match[1]}:{match[2]}"


def _network(text: str) -> str:
    if text.strip().casefold() == ANYONE:
        return ANYONE
    try:
        return str(ipaddress.IPv4Network(text.strip(), strict=False))
    except ValueError:
        raise ValueError(
            f'"{text}" is not an address such as "10.0.0.7", a network such as "10.0.0.0/24", '
            f'or "{ANYONE}"'
        ) from None


Address = Annotated[str, AfterValidator(_address)]
AllowList = Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], OneOrMore]


def host_and_port(address: str) -> tuple[str, int]:
    """For a plain socket, where port 0 is any free one."""
    host, port = address.removeprefix("tcp://").rsplit(":", 1)
    return host.replace("*", "0.0.0.0"), 0 if port == "*" else int(port)


def from_this_machine(address: str) -> str:
    """Where a client here reaches a socket bound to `address`. Every interface means loopback."""
    host, port = host_and_port(address)
    return f"tcp://{'127.0.0.1' if host == '0.0.0.0' else host}:{port}"


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(host_and_port(address)[0]).is_loopback
    except ValueError:
        return False


def check_guarded(address: str | None, allow: Sequence[str]) -> None:
    if address and not is_loopback(address) and not allow:
        raise ValueError(
            f"{address.removeprefix('tcp://')} can be reached from other machines. List those "
            f'that may connect, as in allow = ["10.0.0.7"], or write allow = "{ANYONE}"'
        )


def is_allowed(peer: str, allow: Sequence[str]) -> bool:
    """With no list, the socket is on loopback and takes everyone there."""
    if not allow or ANYONE in allow:
        return True
    return any(ipaddress.ip_address(peer) in ipaddress.ip_network(each) for each in allow)
