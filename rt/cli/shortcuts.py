"""What a short replay would otherwise spend a tenth of its time on, at its start and its end."""

import atexit
import contextlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator

from rt.core.compute import loading

# scipy copies every name from numpy, and nibabel can open URLs.
_SELDOM_USED = ("numpy.f2py", "numpy.testing", "urllib.request")


def load_less(is_published: bool) -> None:
    """Keep the libraries from loading parts that a replay has no use for. They still work."""
    loading.may_put_off = not is_published
    for name in _SELDOM_USED:
        _load_on_first_use(name)
    # nibabel would bring it only to decode a kind of NIfTI extension that nothing here reads.
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("nibabel")
        finally:
            del sys.modules["pydicom"]


def _load_on_first_use(name: str) -> None:
    if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        package, _, part = name.rpartition(".")
        setattr(sys.modules[package], part, module)


@contextlib.contextmanager
def leaving_quickly() -> Iterator[None]:
    """If the block exits the process with success, its objects are not taken apart one by one.

    Threads are still waited for, and exit handlers that were registered in the block still run.
    """
    atexit.register(_leave)
    has_succeeded = False
    try:
        yield
    except SystemExit as end:
        has_succeeded = not end.code
        raise
    finally:
        if not has_succeeded:
            atexit.unregister(_leave)


def _leave() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    os._exit(0)
