import subprocess
import sys

import pytest

from tests.support.real_data import CHECKOUT

_LOAD_EACH = """
import importlib, sys, unittest.mock
sys.modules["rtspm"] = unittest.mock.Mock()  # it is GPL, and only `make benchmark` installs it
for name in sys.argv[1:]:
    importlib.import_module(f"benchmarks.{name}")
"""


@pytest.mark.slow
def test_every_benchmark_loads_with_the_tests_packages():
    names = [file.stem for file in (CHECKOUT / "benchmarks").glob("[!_]*.py")]
    command = [sys.executable, "-c", _LOAD_EACH, *names]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, check=False)
    assert "speed" in names
    assert done.returncode == 0, done.stderr
