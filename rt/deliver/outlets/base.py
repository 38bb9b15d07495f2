"""What all outlets share."""

import math
from collections.abc import Callable, Sequence

from rt.core.alarm import Alarm
from rt.core.result import Result
from rt.deliver.sinks import Run, Sink
from rt.study.config import OutletSettings, Settings
from rt.study.config.network import is_allowed


class Outlet(Sink):
    """`report` may be called from any thread."""

    address: str
    is_for_scripts = True
    has_fixed_signals = False  # else it carries whichever each run has
    silent_in: Sequence[str] = ()  # the entries of the study's list that go without it

    def __init__(
        self, settings: OutletSettings, names: list[str], report: Callable[[Alarm], None]
    ) -> None:
        self._settings = settings
        self._names = names
        self._report = report
        self._reported: set[str] = set()
        self._first_index = 0
        self._standing = dict.fromkeys(names, 0.0)
        self._most_repeats: dict[str, float] = {}
        self._fresh_at: dict[str, int] = {}

    def hears_of(self, run: Run) -> bool:
        return super().hears_of(run) and run.session.get("entry") not in self.silent_in

    def expect(self, settings: Settings) -> None:
        """Be told the settings of the first run that it will serve."""

    def run_started(self, run: Run) -> None:
        is_counting = self._settings.count_discarded is not False
        self._first_index = 0 if is_counting else run.layout.study.settings.input.discard
        if not (self._settings.signals or self.has_fixed_signals):
            self._names = run.layout.study.settings.feedback_columns or self._names
        self._reported = set()
        self._standing, self._fresh_at = dict.fromkeys(self._names, 0.0), {}
        settings, tr_s = run.layout.study.settings, run.layout.timing.tr_s
        # Zero is no reward, but it would be a wild value for an intensity.
        self._most_repeats = {
            signal.name: max(hold_s / tr_s + 1e-6, 1)
            for signal in settings.feedback
            if (hold_s := settings.quality.feedback_hold_s)
            and signal.delivery == "continuous"
            and signal.usual_range
        }

    def feedback(self, run: Run, result: Result) -> None:
        if result.index >= self._first_index:
            self._carry(run, result)

    def close(self) -> None:
        pass

    def _carry(self, run: Run, result: Result) -> None:
        """Pass on the feedback of a volume that counts."""

    def _admits(self, peer: str) -> bool:
        if not (is_admitted := is_allowed(peer, self._settings.allow)):
            self._complain("peer_refused", f"turned away {peer}, which is not in its allow list")
        return is_admitted

    def _refuse(self, problem: str) -> None:
        self._complain("bad_request", f"got a message that {problem}")

    def _without_nulls(self, result: Result) -> dict[str, float]:
        """For protocols that cannot say "no value": the last one stands, but no trigger repeats.

        A continuous signal's stands for `quality.feedback_hold_s`, and then gives way to 0.
        """
        for name in self._names:
            is_trigger = name.endswith("_trigger") and name[: -len("_trigger")] in result.feedback
            n_repeats = result.index - self._fresh_at.get(name, 0)
            if (value := result.feedback.get(name)) is not None:
                self._standing[name], self._fresh_at[name] = value, result.index
            elif is_trigger or n_repeats > self._most_repeats.get(name, math.inf):
                self._standing[name] = 0.0
        return dict(self._standing)

    def _complain(self, code: str, problem: str) -> None:
        """Once a run."""
        if code not in self._reported:
            self._reported.add(code)
            self._report(Alarm(code, f"The {self._settings.protocol} outlet {problem}."))
