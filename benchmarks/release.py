"""Earlier releases, taken from the repository's history, to be timed beside today's code."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

COMMIT, SECOND_COMMIT = "7e1bf89", "46a7057"
CHECKOUT = Path(__file__).parents[1]


def release_folder(commit=COMMIT):
    """A command that is started there runs that release. It is kept, with its compiled kernels."""
    folder = Path(tempfile.gettempdir(), f"rtfmri-{commit}")
    if not folder.exists():
        archive = subprocess.check_output(
            ["git", "archive", commit, "rt", "sim_scanner"], cwd=CHECKOUT
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder
