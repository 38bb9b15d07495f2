"""Rows of settings as fields. Each keystroke goes into the document."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QComboBox, QFileDialog, QFormLayout, QLineEdit, QWidget

from dashboard import theme
from dashboard.editor.rows import Either, Row, Rows
from rt.study.config.document import Place, StudyDocument
from rt.study.config.schema import as_typed, schema_at


class Form(QWidget):
    """The rows' keys count from `base`. Empty fields fall back on those at `inherited`, if given.

    `fields` has each row's widget by its key, and each choice of ways by its label.
    """

    changed = Signal(str)  # the key

    def __init__(
        self,
        document: StudyDocument,
        rows: Rows,
        base: Place,
        inherited: Place | None = None,
        applies: Callable[[str], bool] = lambda _: True,
    ) -> None:
        super().__init__()
        self.fields: dict[str, QLineEdit | QComboBox] = {}
        self._document = document
        self._rows = rows
        self._base = tuple(base)
        self._inherited = inherited
        self._applies = applies
        self._ways: dict[str, str] = {}
        self._layout = QFormLayout(self)
        self._layout.setContentsMargins(0, 6, 6, 0)
        self.fill()

    def fill(self) -> None:
        """Lay the rows out anew, as the document has them."""
        while self._layout.rowCount():
            taken = self._layout.takeRow(0)
            for item in (taken.labelItem, taken.fieldItem):
                if widget := item.widget():
                    widget.hide()
                    widget.deleteLater()  # not at once, since one of them may be calling
        self.fields = {}
        for row in self._rows:
            if isinstance(row, Row):
                self._add(row)
            elif self._applies(next(iter(row.ways.values()))[0].key):
                self._add_either(row)

    def _place(self, key: str) -> Place:
        return (*self._base, *key.split("."))

    def _own(self, key: str) -> Any:
        value = self._document.get(self._place(key))
        if key == "roi.file" and isinstance(path := self._document.get(self._place("roi")), str):
            return path
        return None if key == "decoder" and isinstance(value, dict) else value

    def _fallback(self, key: str) -> Any:
        return (
            None
            if self._inherited is None
            else self._document.get((*self._inherited, *key.split(".")))
        )

    def _set(self, key: str, value: Any) -> None:
        if key.startswith("roi.") and isinstance(
            path := self._document.get(self._place("roi")), str
        ):
            self._document.set(self._place("roi"), {"file": path})
        self._document.set(self._place(key), value)
        self.changed.emit(key)

    def _add(self, row: Row) -> None:
        if not self._applies(row.key):
            return
        schema, own, fallback = (
            schema_at(self._place(row.key)),
            self._own(row.key),
            self._fallback(row.key),
        )
        usual = f"{as_typed(fallback)}, as for all runs" if fallback is not None else ""
        usual = usual or (
            as_typed(schema.default) if schema.default not in (None, (), {}) else row.hint
        )
        if schema.is_a_choice:
            self.fields[row.key] = box = theme.picker(row.key, 12)
            box.addItem(f"({usual})" if usual else "", None)
            for choice in (*schema.choices, *[True, False] * (bool in schema.kinds)):
                box.addItem(as_typed(choice), choice)
            box.setCurrentIndex(max(box.findText(as_typed(own).casefold()), 0))
            box.activated.connect(lambda at: self._set(row.key, box.itemData(at)))
            self._layout.addRow(theme.plain_label(row.label), box)
            return
        self.fields[row.key] = line = QLineEdit(as_typed(own))
        line.setPlaceholderText(usual)
        line.setToolTip(row.key)
        line.textEdited.connect(lambda text: self._set(row.key, schema.parsed(text)))
        holder: QWidget = line
        if Path in schema.kinds:
            browse, holder = theme.button("Choose…"), QWidget()
            browse.clicked.connect(lambda: self._browse(row, line))
            holder.setLayout(layout := theme.row(line, browse, stretching=line))
            layout.setContentsMargins(0, 0, 0, 0)
        self._layout.addRow(theme.plain_label(row.label), holder)

    def _add_either(self, either: Either) -> None:
        def n_filled(name: str) -> list[int]:
            keys = [row.key for row in either.ways[name][:2]]
            return [sum(of(key) is not None for key in keys) for of in (self._own, self._fallback)]

        way = self._ways.get(either.label) or max(either.ways, key=n_filled)
        self.fields[either.label] = box = theme.picker("", 12)
        box.addItems(list(either.ways))
        box.setCurrentText(way)
        box.textActivated.connect(lambda name: self._switch(either, way, name))
        self._layout.addRow(theme.plain_label(either.label), box)
        for row in either.ways[way]:
            self._add(row)

    def _switch(self, either: Either, old: str, new: str) -> None:
        if new != old:
            key = either.ways[old][0].key
            # With the table go those of its keys that the form does not show.
            whole = key if key.count(".") == key.startswith("model.") else key.rpartition(".")[0]
            self._document.set(self._place(whole), None)
            self._ways[either.label] = new
            self.fill()
            self.fields[either.label].setFocus()
            self.changed.emit(whole)

    def _browse(self, row: Row, line: QLineEdit) -> None:
        start = str(self._document.path.parent)
        if row.key == "folder":
            chosen = QFileDialog.getExistingDirectory(self, row.label, start)
        else:
            chosen = QFileDialog.getOpenFileName(self, row.label, start)[0]
        if chosen:
            line.setText(text := self._document.relative(Path(chosen)))
            self._set(row.key, text)
