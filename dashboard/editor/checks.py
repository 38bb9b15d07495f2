"""The checks of `rtfmri check` and a picture of the design, a moment after each keystroke."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QVBoxLayout, QWidget

from dashboard import theme
from dashboard.panels.design_strip import DesignStrip
from rt.analyse.checks import check_study
from rt.core.arrays import Floats
from rt.core.errors import explain
from rt.deliver.display import wording
from rt.offline.design_review import Review, errors_of, review_design
from rt.study.config.document import StudyDocument
from rt.study.config.runs import edition_advice
from rt.study.design.events import as_row
from rt.study.entries import fixed_t1, listed, load_entries

_PAUSE_MS, _MOST_EVENTS = 150, 2000
_ERROR, _WARNING = theme.LEVEL_COLOURS["error"], theme.LEVEL_COLOURS["warning"]


@dataclass
class Findings:
    """Those of the whole study, with the design of one of its runs."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    advice: str = ""
    title: str = ""
    figures: list[str] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)
    responses: dict[str, Floats] = field(default_factory=dict)
    length_s: float = 0.0


def examine(text: str, path: Path, number: int) -> Findings:
    """Check a study's TOML, and describe its run of that number. No plugin is started."""
    found = Findings()
    try:
        settings = StudyDocument(text, path).settings()
        found.advice = edition_advice(settings)
        studies = listed(load_entries(settings, runs_code=False))
        for at, (name, study) in enumerate(studies.items()):
            alarms = check_study(study)
            review, prefix = review_design(study, alarms), f'In run "{name}": ' * (len(studies) > 1)
            found.errors += [prefix + error for error in errors_of(review, alarms)]
            if (t1 := fixed_t1(study.settings)) and not t1.exists():
                found.errors.append(f"The T1, {t1}, does not exist.")
            said = [*review.warnings, *(a.message for a in alarms if a.level == "warning")]
            found.warnings += [prefix + warning for warning in said]
            if at == min(number, len(studies) - 1):
                _describe(found, name, review)
                found.events = [
                    as_row(e) for e in study.timed(review.tr_s).events if e.onset_s < found.length_s
                ][:_MOST_EVENTS]
    except Exception as error:  # noqa: BLE001 - whatever is typed, the editor stays
        found.errors.append(explain(error))
    found.errors = list(dict.fromkeys(found.errors))
    return found


def _describe(found: Findings, name: str, review: Review) -> None:
    found.length_s, found.responses = review.n_volumes * review.tr_s, review.task
    length = f"{review.n_volumes} volumes at TR {review.tr_s:g} s, {wording.clock(found.length_s)}"
    found.title = f"{name}: {length}" if name else length
    found.figures = [
        f"{each.name}: a map from volume {each.first_volume} on; efficiency {each.efficiency:.3g}, "
        f"of which drift has taken {each.lost_to_drift:.0%}."
        for each in review.contrasts
        if each.first_volume is not None
    ]


class Checks(QWidget):
    """`findings` is None while they are out of date."""

    def __init__(self) -> None:
        super().__init__()
        self.findings: Findings | None = None
        self.title = theme.plain_label(may_shrink=True)
        self.design, self.list = DesignStrip(), theme.notes_list()
        self._executor = ThreadPoolExecutor(1, "checks")
        self._wanted: tuple[str, Path, int] | None = None
        self._job: tuple[object, Future[Findings]] | None = None
        self._timer = QTimer(self, interval=_PAUSE_MS)
        self._timer.timeout.connect(self._tend)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget, stretch in (
            (theme.heading("Design"), 0),
            (self.title, 0),
            (self.design, 2),
            (theme.heading("Checks"), 0),
            (self.list, 3),
        ):
            layout.addWidget(widget, stretch)

    def ask(self, document: StudyDocument, number: int) -> None:
        """Have the document checked as it stands now."""
        self.findings, self._wanted = None, (document.text, document.path, number)
        self._timer.start()

    def now(self) -> Findings:
        """The findings, without waiting for a pause in the typing."""
        assert self._wanted
        return self.findings or examine(*self._wanted)

    def release(self) -> None:
        self._timer.stop()
        self._executor.shutdown(cancel_futures=True)

    def _tend(self) -> None:
        if self._job and self._job[1].done():
            (asked, job), self._job = self._job, None
            if asked == self._wanted:
                self._timer.stop()
                self._show(job.result())
        if self._job is None and self.findings is None and self._wanted:
            self._job = self._wanted, self._executor.submit(examine, *self._wanted)

    def _show(self, found: Findings) -> None:
        self.findings = found
        self.title.setText(found.title)
        absent = (
            "No events are planned."
            if found.title
            else "The design shows once the error is put right."
        )
        self.design.show_design(found.events, found.length_s, found.responses, absent)
        lines = [(f"Error: {text}", _ERROR) for text in found.errors]
        lines += [(f"Warning: {text}", _WARNING) for text in found.warnings]
        lines = lines or [("No problem was found.", theme.FINE)]
        notes = filter(None, [*found.figures, found.advice])
        theme.show_notes(self.list, [*lines, *((text, theme.MUTED) for text in notes)])
