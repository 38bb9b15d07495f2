"""A console's buttons for the session, and the requests that they send to its engine."""

import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Protocol

from PySide6.QtCore import Qt

from dashboard import dialogs, theme
from dashboard.console import Console
from dashboard.feeds.base import Feed
from dashboard.feeds.data import SessionData
from dashboard.session.lobby import Lobby, problems_of
from dashboard.session.next_run import next_in_words
from dashboard.session.regions import RegionDialog, signals_of, size_at_cursor, under_the_cursor
from rt.core.errors import describe

_REFUSAL_SHOWN_S = 12.0


class Host(Protocol):
    """What belongs to the window around the console."""

    def look_at(self, folder: Path) -> None: ...
    def come_back(self) -> None: ...
    def edit_study(self, path: Path) -> None: ...
    def rehearse(self, facts: dict[str, Any]) -> None: ...
    def toggle_thermometer(self) -> None: ...
    def stop_engine(self) -> None: ...


class SessionControls:
    """`engine` is the console's own feed or, for an earlier run of the session, the live one.

    A console that is an `aside`, which that names, has a way back to the live engine.
    """

    def __init__(self, console: Console, engine: Feed, host: Host, aside: str = "") -> None:
        self.console = console
        self.engine = engine
        self.dialog: RegionDialog | None = None
        self.lobby = Lobby()
        self.notice = theme.plain_label(may_shrink=True)
        self.show_lobby = theme.button("Session", "The runs so far, and the next one (F2)", True)
        self.end = theme.button("End the run", "Save it now; later volumes are not analysed")
        self.report = theme.button("Report", "Open this run's report in the browser")
        self.back = theme.button("Back", "Leave this, and go back (Esc)")
        self.use = theme.button("Use this cluster next")
        self.other = theme.button(
            "Other region…", "The best voxels of any contrast, a sphere or a label"
        )
        self._host = host
        self._aside = aside
        self._pending: list[Future[dict[str, Any]]] = []
        self._refusal, self._refused_at_s = "", 0.0
        self._seen: object = None
        self._outlines_of: object = None
        self._lay_out()
        self._connect()

    def send(self, op: str, **fields: Any) -> None:
        """If the engine refuses, its reason shows in the notice."""
        self._refusal = ""
        self._pending.append(self.engine.send(op, **fields))

    def end_run(self) -> None:
        question = "End this run now? It is saved, and any further volumes of it are not analysed."
        if dialogs.confirm(self.console, question):
            self.send("end_run")

    def open_report(self) -> None:
        session, feed = self.engine.session, self.console.feed
        folder = feed.folder or (Path(session.facts["folder"], feed.data.name) if session else None)
        if folder and feed.data.name:
            dialogs.open_page(self.console, folder / "report.html")

    def choose_region(self) -> None:
        if self.other.isEnabled() and (session := self.engine.session):
            self.dialog = RegionDialog(self.console, session, self.console)
            self.dialog.chosen.connect(self._send_region)
            self.dialog.show()

    def refresh(self) -> None:
        for outcome in [each for each in self._pending if each.done()]:
            self._pending.remove(outcome)
            if error := outcome.exception():
                self._refusal, self._refused_at_s = describe(error), time.perf_counter()
        data, session = self.console.feed.data, self.engine.session
        is_live, is_gone = (
            self.engine is self.console.feed,
            self.engine.data.state == "disconnected",
        )
        run = session and session.run_with(data.description.get("id"))
        self._turn_page(session if is_live and not is_gone else None)
        is_over = bool(run and not run["is_running"]) and not is_gone
        self.end.setVisible(data.state == "running" and is_live and session is not None)
        has_report = bool(run and run["verdict"]) or self.console.feed.folder is not None
        self.report.setVisible(has_report and not self.show_lobby.isChecked())
        fields = under_the_cursor(self.console) if is_over else None
        what, scene = (
            "sphere" if fields and "radius_mm" in fields else "cluster",
            self.console.view.scene,
        )
        size = f" ({size_at_cursor(scene)})" if fields and scene else ""
        self.use.setText(f"Use this {what}{size} next")
        for button, is_possible in ((self.use, fields is not None), (self.other, is_over)):
            button.setVisible(is_over)
            button.setEnabled(is_possible)
        if (of := (session and id(session.outlines), data.name, is_over)) != self._outlines_of:
            outlines = session.outlines.items() if session and is_over else ()
            self.console.coming = {n: inside for n, (at, inside) in outlines if at == data.name}
            self._outlines_of = of
        self._show_notice(session if is_over else None)

    def _turn_page(self, session: SessionData | None) -> None:
        """The waiting screen comes up when there is no run to show, and makes way for one."""
        data = self.console.feed.data
        has_run = bool(data.name)
        if (
            seen := (session is not None, has_run, data.state == "running" and data.name)
        ) != self._seen:
            if not (session and has_run) or data.state == "running":
                self.show_lobby.setChecked(session is not None and not has_run)
            self._seen = seen
        self.show_lobby.setVisible(session is not None and has_run)
        if session and self.show_lobby.isChecked():
            self.lobby.show_session(session, data.alarms)
        self.console.pages.setCurrentIndex(int(self.show_lobby.isChecked()))

    def _show_notice(self, session: SessionData | None) -> None:
        text, colour = self._aside, theme.CAUTION
        if self._refusal and time.perf_counter() - self._refused_at_s < _REFUSAL_SHOWN_S:
            text, colour = self._refusal, theme.BAD
        elif session and not self.show_lobby.isChecked():
            news, colour = _next_up(session.facts)
            text = "  ".join(filter(None, [self._aside, news]))
        self.notice.setVisible(bool(text))
        self.notice.setText(text)
        theme.restyle(self.notice, f"background: {colour}; border-radius: 4px; padding: 3px 10px;")

    def _send_region(self, fields: dict[str, Any] | None) -> None:
        if fields and (session := self.engine.session):
            run = {} if "label" in fields else {"run": self.console.feed.data.name}
            self.send("region", **{"signal": signals_of(session)[0]} | run | fields)

    def _send_code(self, is_renaming: bool) -> None:
        code, session = self.lobby.runs.code.text().strip(), self.engine.session
        if not (code and session):
            return
        facts = session.facts
        names = ", ".join(run["name"] for run in facts["runs"])
        saved_as = facts["participant"] or "no code"
        question = f"Is it {code} who was scanned under {saved_as}? Then {names} will be moved."
        if is_renaming or (facts["is_unnamed"] and names):
            was_asked, is_renaming = is_renaming, dialogs.confirm(self.console, question)
            if was_asked and not is_renaming:
                return
        self.send("participant", code=code, rename=is_renaming)
        self.lobby.runs.code.clear()

    def _on_chosen_run(self, what: str) -> None:
        if not ((run := self.lobby.runs.chosen) and (session := self.engine.session)):
            return
        folder = Path(session.facts["folder"], run["name"])
        if what == "again":
            self.send("next_run", name=run["entry"], instead_of=run["name"])
        elif what == "report":
            dialogs.open_page(self.console, folder / "report.html")
        elif run["id"] == self.console.feed.data.description.get("id"):
            self.show_lobby.setChecked(False)
        elif run["verdict"]:
            self._host.look_at(folder)

    def _facts(self) -> dict[str, Any]:
        return self.engine.session.facts if self.engine.session else {}

    def _restore_regions(self) -> None:
        for name in self._facts()["chosen_regions"]:
            self.send("region", signal=name)

    def _lay_out(self) -> None:
        header = self.console.header
        for button in (self.end, self.report, self.show_lobby, self.back):
            header.second_row.addWidget(button)
            button.setVisible(button is self.back and bool(self._aside))
        header.rows.addWidget(self.notice)
        self.notice.hide()
        self.use.setObjectName("go")
        self.use.setToolTip("The next run's feedback comes from these voxels")
        for button in (self.use, self.other):
            self.console.clusters.line.addWidget(button, alignment=Qt.AlignmentFlag.AlignTop)
            button.hide()
        self.console.pages.addWidget(self.lobby)

    def _connect(self) -> None:
        lobby, runs, coming, host = self.lobby, self.lobby.runs, self.lobby.coming, self._host
        for button, command in {
            self.end: self.end_run,
            self.report: self.open_report,
            self.back: host.come_back,
            self.use: lambda: self._send_region(under_the_cursor(self.console)),
            self.other: self.choose_region,
            runs.next_person: lambda: self._send_code(is_renaming=False),
            runs.rename: lambda: self._send_code(is_renaming=True),
            runs.open: lambda: self._on_chosen_run("open"),
            runs.report: lambda: self._on_chosen_run("report"),
            runs.again: lambda: self._on_chosen_run("again"),
            runs.page: lambda: dialogs.open_page(
                lobby, Path(self._facts()["folder"], self._facts()["page"])
            ),
            coming.skip: lambda: self.send("next_run", name=coming.after),
            coming.restore: self._restore_regions,
            lobby.edit: lambda: host.edit_study(Path(self._facts()["study_file"])),
            lobby.rehearse: lambda: host.rehearse(self._facts()),
            lobby.thermometer: host.toggle_thermometer,
            lobby.stop: host.stop_engine,
        }.items():
            button.clicked.connect(lambda _=False, command=command: command())
        runs.code.returnPressed.connect(lambda: self._send_code(is_renaming=False))
        runs.table.cellDoubleClicked.connect(lambda *_: self._on_chosen_run("open"))
        coming.entries.activated.connect(
            lambda at: self.send("next_run", name=coming.entries.itemData(at))
        )


def _next_up(facts: dict[str, Any]) -> tuple[str, str]:
    """One line on what comes next, and its background."""
    coming, problems = facts["next"], problems_of(facts)
    if not (coming["name"] or problems or facts["chosen_regions"]):
        return "", theme.PANEL
    words = next_in_words(facts)
    text = f"{words}." if coming["is_finished"] else f"Next: {words}."
    if problems:
        colour = theme.BAD if problems[0]["level"] == "error" else theme.CAUTION
        return f"{text}  {problems[0]['message']}", colour
    if not coming["is_ready"]:
        return f"{text}  Being prepared…", theme.CALM
    regions = (
        f"{name}: {what.partition(', with ')[0]}." for name, what in coming["regions"].items()
    )
    return "  ".join([text, *([] if coming["is_finished"] else regions)]), theme.CALM
