"""Copy this beside a recorded run, name the run below, and run pytest."""

from pathlib import Path

from rt.testing import assert_reproduces


def test_the_pilot_run_is_reproduced() -> None:
    assert_reproduces(Path(__file__).parent / "pilot" / "run-01")
