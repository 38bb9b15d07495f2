"""Sends a donor's values so that they behave as the participant's own would."""

from rt.analyse.feedback.shaping import Trigger
from rt.core.alarm import AlarmLog
from rt.core.result import Values
from rt.study.config import FeedbackSettings
from rt.study.feedback.sham import Sham


class Yoke:
    """One signal in one run. With `fires_anew`, triggers follow from the values that are sent."""

    def __init__(self, sham: Sham, signal: FeedbackSettings, tr_s: float, fires_anew: bool) -> None:
        self._sham = sham
        self._signal = signal
        self._trigger = Trigger(signal, tr_s) if fires_anew and sham.donor else None
        self._last_sent: float | None = None
        self._last_measured: float | None = None

    def update(self, index: int, measured: Values, is_held: bool, alarms: AlarmLog) -> Values:
        """The values to send. They stand still, and fire nothing, whenever the `measured` do."""
        name, trigger_name = self._signal.name, self._signal.trigger_name
        values = self._sham.replace(index, self._signal, measured, alarms)
        if self._signal.delivery == "block":
            is_fresh, self._last_measured = measured[name] != self._last_measured, measured[name]
        else:
            is_fresh = not is_held or measured[name] is None
            values = values if is_fresh else values | {name: self._last_sent}
        if (sent := values[name]) is not None:
            self._last_sent = sent
            if self._trigger and trigger_name:
                values[trigger_name] = self._trigger.update(index, sent if is_fresh else None)
        return values
