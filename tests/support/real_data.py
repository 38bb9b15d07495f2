"""Public scans, unpacked on demand into a cache outside the checkout."""

import os
import tarfile
import tempfile
from pathlib import Path

from filelock import FileLock

CHECKOUT = Path(__file__).parents[2]
FORMAT_1 = CHECKOUT / "tests" / "regression" / "format_1"
EDITION_2 = CHECKOUT / "tests" / "regression" / "edition_2"
ARCHIVES = Path(os.environ.get("RTFMRI_TEST_DATA", CHECKOUT.parent / "shared" / "data"))


def unpacked(name):
    """The folder of one data set. Raises FileNotFoundError without it or its archive."""
    if (ARCHIVES / name).is_dir():
        return ARCHIVES / name
    archive = ARCHIVES / f"{name}.tar.xz"
    cache = Path(tempfile.gettempdir(), "rtfmri-test-data", f"{name}-{archive.stat().st_size}")
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(cache / "lock"):
        if not (cache / "done").exists():
            with tarfile.open(archive) as tar:
                tar.extractall(cache, filter="data")
            (cache / "done").touch()
    return cache / name
