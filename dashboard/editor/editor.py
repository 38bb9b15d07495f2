"""The editor's screen: the file, the list of runs, the pages of settings and the checks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt, Signal, SignalInstance
from PySide6.QtWidgets import (
    QHBoxLayout,
    QLineEdit,
    QListWidget,
    QScrollArea,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from dashboard import dialogs, theme
from dashboard.editor import rows
from dashboard.editor.checks import Checks
from dashboard.editor.form import Form
from dashboard.editor.pages import ContrastsPage, ListPage
from rt.core.errors import SettingsError
from rt.study.config.document import Place, StudyDocument
from rt.study.sources import state_of
from rt.study.templates import template_text, template_titles

_ALL_RUNS = "All runs"


class StudyEditor(QWidget):
    """With no `path`, it starts a new study from a template. Raises SettingsError.

    `pages` has the parts of each tab, by its title.
    """

    finished = Signal(object)  # the path that was saved, or None
    rehearsing = Signal(object)

    def __init__(self, path: Path | None) -> None:
        super().__init__()
        self.template = theme.picker("What the study starts from", 30)
        theme.fill(self.template, template_titles())
        fresh = StudyDocument(
            template_text(self.template.currentData()), Path.home() / "study.toml"
        )
        self.document = StudyDocument.read(path) if path else fresh
        self.pages: dict[str, list[Any]] = {}
        self._on_disk = state_of([path] if path else [])
        self._unchanged = self.document.text
        self.file = QLineEdit(str(self.document.path))
        self.file.setReadOnly(path is not None)  # its paths count from where it is
        self.runs, self.tabs, self.checks = QListWidget(), QTabWidget(), Checks()
        self.add, self.remove = theme.button("Add"), theme.button("Remove")
        self.up, self.down = theme.button("Up"), theme.button("Down")
        self.rehearse = theme.button("Save and rehearse", "Play a simulated head through the study")
        self.cancel, self.save = theme.button("Cancel"), theme.button("Save")
        self.save.setObjectName("go")
        self._lay_out(is_new=path is None)
        self.template.activated.connect(self._take_template)
        self.file.textEdited.connect(self._move)
        self.runs.currentRowChanged.connect(self._show_pages)
        for button, command in {
            self.add: self._add_run,
            self.remove: self._remove_run,
            self.up: lambda: self._shift_run(-1),
            self.down: lambda: self._shift_run(1),
            self.rehearse: lambda: self._save_for(self.rehearsing),
            self.cancel: self._cancel,
            self.save: lambda: self._save_for(self.finished),
        }.items():
            button.clicked.connect(lambda _=False, command=command: command())
        self._list_runs(0)

    def may_close(self) -> bool:
        """Whether nothing would be lost, or the operator does not mind."""
        is_same = self.document.text == self._unchanged
        return is_same or dialogs.confirm(self, "Give up the changes to the study?")

    def release(self) -> None:
        self.checks.release()

    @property
    def _base(self) -> Place:
        return ("run", self.runs.currentRow() - 1) if self.runs.currentRow() > 0 else ()

    def _names(self) -> list[str]:
        entries = self.document.get(("run",))
        count = len(entries) if isinstance(entries, list) else 0
        return [str(self.document.get(("run", n, "name")) or "") for n in range(count)]

    def _lay_out(self, is_new: bool) -> None:
        browse = theme.button("Choose…")
        browse.clicked.connect(self._browse)
        top = theme.row(theme.plain_label("Study file"), self.file, stretching=self.file)
        for widget in (browse, theme.plain_label("    Template"), self.template) if is_new else ():
            top.addWidget(widget, stretch=int(widget is self.template))
        left, middle, layout = QVBoxLayout(), QHBoxLayout(), QVBoxLayout(self)
        self.runs.setFixedWidth(190)
        self.runs.setSpacing(2)
        left.setSpacing(6)
        left.addWidget(theme.heading("Runs, in order"))
        left.addWidget(self.runs, stretch=1)
        left.addLayout(theme.row(self.add, self.remove))
        left.addLayout(theme.row(self.up, self.down))
        middle.setSpacing(18)
        middle.addLayout(left)
        middle.addWidget(self.tabs, stretch=6)
        middle.addWidget(self.checks, stretch=5)
        hint = "An empty field takes the value in grey. Comments and other settings are kept."
        note = theme.plain_label(hint, f"color: {theme.MUTED};", may_shrink=True)
        layout.setContentsMargins(12, 12, 12, 12)
        layout.setSpacing(10)
        layout.addLayout(top)
        layout.addLayout(middle, stretch=1)
        layout.addLayout(theme.row(note, self.cancel, self.rehearse, self.save, stretching=note))

    def _list_runs(self, chosen: int) -> None:
        self.runs.blockSignals(True)
        self.runs.clear()
        self.runs.addItems([_ALL_RUNS, *self._names()])
        self.runs.setCurrentRow(min(chosen, self.runs.count() - 1))
        self.runs.blockSignals(False)
        self._show_pages()

    def _show_pages(self) -> None:
        document, base, tab = self.document, self._base, self.tabs.currentIndex()

        def form(shown: rows.Rows) -> Form:
            made = Form(document, shown, base, () if base else None)
            made.changed.connect(self._on_change)
            return made

        lists = [
            ContrastsPage(document, base),
            *(ListPage(document, (*base, n)) for n in ("feedback", "outlet")),
        ]
        for page in lists:
            page.changed.connect(self._check)  # type: ignore[attr-defined]
        self.pages = {
            "Scan": [form((*rows.OF_A_RUN, *rows.SCAN) if base else rows.SCAN)],
            "Design": [form(rows.DESIGN)],
            "Contrasts": [lists[0]],
            "Feedback": [lists[1]],
            "Thresholds": [form(rows.THRESHOLDS)],
            "T1": [form(rows.ANATOMY)],
            "Outlets": [lists[2]] if base else [form(rows.PORTS), lists[2]],
        }
        while old := self.tabs.widget(0):
            self.tabs.removeTab(0)
            old.deleteLater()
        for title, parts in self.pages.items():
            self.tabs.addTab(_scrolling(parts), title)
        self.tabs.setCurrentIndex(max(tab, 0))
        row = self.runs.currentRow()
        for button, is_possible in (
            (self.remove, row > 0),
            (self.up, row > 1),
            (self.down, 0 < row < self.runs.count() - 1),
        ):
            button.setEnabled(is_possible)
        self._check()

    def _on_change(self, key: str) -> None:
        if key == "name" and (item := self.runs.currentItem()):
            names = self._names()
            name = names[self.runs.currentRow() - 1]
            # The list keeps the last valid name, so that references outlive an empty field.
            if name and sum(_is_same(each, name) for each in names) == 1:
                self._follow_name(item.text(), name)
                item.setText(name)
        self._check()

    def _follow_name(self, old: str, new: str) -> None:
        for place, source in _sources_in(self.document.get(())):
            if isinstance(source, list):
                self.document.set(place, [new if _is_same(n, old) else n for n in source])
            elif _is_same(source, old):
                self.document.set(place, new)

    def _check(self) -> None:
        self.checks.ask(self.document, max(self.runs.currentRow() - 1, 0))

    def _take_template(self) -> None:
        if self.may_close():
            self.document = StudyDocument(
                template_text(self.template.currentData()), self.document.path
            )
            self._unchanged = self.document.text
            self._list_runs(0)

    def _browse(self) -> None:
        if path := dialogs.ask_for_new_file(self, self.file.text(), (".toml",)):
            self.file.setText(str(path))
            self._move(str(path))
            self._on_disk = state_of([path])  # the dialog has asked about replacing it

    def _move(self, text: str) -> None:
        path = dialogs.typed_path(text) or Path("study.toml")
        self.document.path = Path(f"{path}{'.toml' * (path.suffix.lower() != '.toml')}").absolute()
        self._check()

    def _add_run(self) -> None:
        names = self._names()
        free = next(n for n in (f"run {k + 1}" for k in range(len(names), 999)) if n not in names)
        self.document.set(("run", len(names)), {"name": free})
        self._list_runs(len(names) + 1)
        self.tabs.setCurrentIndex(0)

    def _remove_run(self) -> None:
        self.document.set(self._base, None)
        self._list_runs(self.runs.currentRow())

    def _shift_run(self, step: int) -> None:
        row = self.runs.currentRow()
        self.document.swap(("run",), min(row, row + step) - 1)
        self._list_runs(row + step)

    def _cancel(self) -> None:
        if self.may_close():
            self.finished.emit(None)

    def _save_for(self, signal: SignalInstance) -> None:
        if self._save():
            signal.emit(self.document.path)

    def _save(self) -> bool:
        path, errors = self.document.path, self.checks.now().errors
        if errors and not dialogs.confirm(self, f"{errors[0]}\n\nSave the study all the same?"):
            return False
        is_anothers = path.exists() and state_of([path]) != self._on_disk
        if is_anothers and not dialogs.confirm(
            self, f"{path.name} holds something else by now. Replace it?"
        ):
            return False
        try:
            self.document.save()
        except SettingsError as error:
            dialogs.tell(self, str(error))
            return False
        self._on_disk, self._unchanged = state_of([path]), self.document.text
        return True


def _is_same(typed: object, name: str) -> bool:
    """Whether it names that run. As in the engine, the letters' case does not matter."""
    return str(typed).strip().casefold() == name.strip().casefold()


def _sources_in(value: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """The place and the value of every `from_run` in a study's table."""
    if isinstance(value, list):
        for number, each in enumerate(value):
            yield from _sources_in(each, (*place, number))
    elif isinstance(value, dict):
        for key, each in value.items():
            if key.casefold() == "from_run":
                yield (*place, key), each
            else:
                yield from _sources_in(each, (*place, key))


def _scrolling(parts: list[QWidget]) -> QScrollArea:
    area, page = QScrollArea(), QWidget()
    layout = QVBoxLayout(page)
    layout.setContentsMargins(0, 0, 0, 0)
    for part in parts:
        layout.addWidget(part, stretch=int(part is parts[-1]))
    area.setWidget(page)
    area.setWidgetResizable(True)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area
