"""The editor's pages that are more than one form: contrasts, and lists of signals or outlets."""

from typing import Any

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QPlainTextEdit, QVBoxLayout, QWidget

from dashboard import theme
from dashboard.editor import rows
from dashboard.editor.form import Form
from rt.study.config.document import Place, StudyDocument
from rt.study.config.kinds import KINDS

_OF_SOME_KINDS = {key for kind in KINDS.values() for key in kind.keys.split()}


class ContrastsPage(QWidget):
    changed = Signal()

    def __init__(self, document: StudyDocument, base: Place) -> None:
        super().__init__()
        self._document = document
        self._place = (*base, "contrasts")
        own = document.get(self._place)
        lines = [f"{name} = {text}" for name, text in own.items()] if isinstance(own, dict) else []
        self.text = QPlainTextEdit("\n".join(lines))
        self.text.setPlaceholderText("faces_over_houses = faces - houses")
        self.text.setTabChangesFocus(True)
        otherwise = (
            "those for all runs hold"
            if base and document.get(("contrasts",))
            else "each condition gets one"
        )
        hint = (
            f"One on each line, as name = expression. With none, {otherwise}. "
            "Join rows by ; for an F test, or by & for a conjunction."
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 6, 6, 0)
        layout.addWidget(theme.paragraph(hint, theme.MUTED))
        layout.addWidget(self.text, stretch=1)
        self.text.textChanged.connect(self._store)

    def _store(self) -> None:
        lines = (
            line.partition("=") for line in self.text.toPlainText().splitlines() if line.strip()
        )
        typed = {
            name.strip(): (text if equals else name).strip().strip('"')
            for name, equals, text in lines
        }
        known = self._document.get(self._place)
        for name in (
            [name for name in known or () if name not in typed] if isinstance(known, dict) else ()
        ):
            self._document.set((*self._place, name), None)
        for name, text in typed.items():
            self._document.set((*self._place, name), text)
        self.changed.emit()


class ListPage(QWidget):
    """The feedback signals or the outlets at `place`, one at a time."""

    changed = Signal()

    def __init__(self, document: StudyDocument, place: Place) -> None:
        super().__init__()
        self.form: Form | None = None
        self._document = document
        self._place = tuple(place)
        self._is_feedback = place[-1] == "feedback"
        noun = "signal" if self._is_feedback else "outlet"
        self.which = theme.picker(f"Which {noun}", 12)
        self.add, self.remove = (
            theme.button(f"Add {'a' if self._is_feedback else 'an'} {noun}"),
            theme.button("Remove"),
        )
        is_inherited = len(place) > 1 and document.get(place[-1:])
        absent = "Those for all runs hold here." if is_inherited else "There is none."
        if not self._is_feedback:
            absent += " An outlet is for a task script that was written for another program."
        self._empty = theme.paragraph(absent, theme.MUTED)
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 6, 0, 0)
        self._layout.addLayout(theme.row(self.which, self.add, self.remove, stretching=self.which))
        self._layout.addWidget(self._empty)
        self._layout.addStretch(1)
        self.which.activated.connect(self._show)
        self.add.clicked.connect(self._add)
        self.remove.clicked.connect(self._remove)
        self._show(0)

    def _entries(self) -> list[dict[str, Any]]:
        entries = self._document.get(self._place)
        return (
            [each for each in entries if isinstance(each, dict)]
            if isinstance(entries, list)
            else []
        )

    def _name_them(self, chosen: int) -> None:
        key, count = "name" if self._is_feedback else "protocol", len(self._entries())
        self.which.clear()
        self.which.addItems(
            [str(self._document.get((*self._place, n, key)) or "") for n in range(count)]
        )
        self.which.setCurrentIndex(chosen)

    def _show(self, number: int) -> None:
        if self.form:
            self.form.hide()
            self.form.deleteLater()
        self.form, has_any = None, bool(self._entries())
        self._name_them(number)
        self._empty.setVisible(not has_any)
        for widget in (self.which, self.remove):
            widget.setEnabled(has_any)
        if has_any:
            base, shown = (*self._place, number), rows.SIGNAL if self._is_feedback else rows.OUTLET
            self.form = Form(
                self._document, shown, base, applies=lambda key: self._applies(base, key)
            )
            self.form.changed.connect(lambda key: self._on_change(base, key))
            self._layout.insertWidget(1, self.form)

    def _applies(self, base: Place, key: str) -> bool:
        kind = KINDS.get(str(self._document.get((*base, "kind")) or "percent_change").casefold())
        first = key.partition(".")[0]
        return first not in _OF_SOME_KINDS or kind is None or first in kind.keys.split()

    def _on_change(self, base: Place, key: str) -> None:
        if key == "kind" and self.form:
            for unfit in (each for each in _OF_SOME_KINDS if not self._applies(base, each)):
                self._document.set((*base, unfit), None)
            self.form.fill()
            self.form.fields["kind"].setFocus()
        self._name_them(int(base[-1]))
        self.changed.emit()

    def _add(self) -> None:
        count = len(self._entries())
        entry = {"name": f"signal_{count + 1}"} if self._is_feedback else {"protocol": "pyneal"}
        self._document.set((*self._place, count), entry)
        self._show(count)
        self.changed.emit()

    def _remove(self) -> None:
        self._document.set((*self._place, self.which.currentIndex()), None)
        self._show(0)
        self.changed.emit()
