"""Starting an engine, attaching to one or opening a run, without a terminal."""

from pathlib import Path

from PySide6.QtCore import QSettings, Signal
from PySide6.QtWidgets import QFileDialog, QGridLayout, QHBoxLayout, QLineEdit, QVBoxLayout, QWidget

from dashboard import theme
from rt.client import DEFAULT_PUBLISH

# By the option of `rtfmri run`: the label, the hint, and the kind of file if it is not a folder.
_FIELDS = {
    "watch": ("Scanner folder", "where the scanner exports", None),
    "config": ("Study", "a .toml file; optional", "Studies (*.toml)"),
    "events": ("Events", "if the study does not name them", "Tables (*.tsv *.csv *.txt)"),
    "out": ("Output folder", "each run gets a folder here", None),
}


class StartScreen(QWidget):
    started = Signal(dict)
    opened = Signal(str)

    def __init__(self, memory: QSettings | None) -> None:
        super().__init__()
        self._memory = memory
        self.fields: dict[str, QLineEdit] = {}
        self.start = theme.button("Start the engine")
        self.start.setObjectName("main")
        self.address = QLineEdit(DEFAULT_PUBLISH)
        self.attach, self.open_run = theme.button("Attach"), theme.button("Open a finished run…")
        self.problem = theme.plain_label(style=f"color: {theme.LEVEL_COLOURS['error']};")
        self.problem.setWordWrap(True)
        self.problem.setMinimumHeight(60)
        self._lay_out()
        self.start.clicked.connect(self._on_start)
        self.attach.clicked.connect(lambda: self.opened.emit(self.address.text().strip()))
        self.open_run.clicked.connect(self.ask_for_a_run)

    def ask_for_a_run(self) -> None:
        start = self.fields["out"].text()
        if folder := QFileDialog.getExistingDirectory(self, "Open a run folder", start):
            self.opened.emit(folder)

    def _lay_out(self) -> None:
        form = QWidget()
        form.setFixedWidth(720)
        grid = QGridLayout(form)
        grid.setVerticalSpacing(10)
        grid.addWidget(
            theme.plain_label("rtfmri", "font-size: 34px; font-weight: bold;"), 0, 0, 1, 3
        )
        notice = "Real-time fMRI analysis. Research software, not a medical device."
        grid.addWidget(
            theme.plain_label(notice, f"color: {theme.MUTED}; padding-bottom: 14px;"), 1, 0, 1, 3
        )
        for row, (name, (label, hint, _)) in enumerate(_FIELDS.items(), start=2):
            self.fields[name] = field = QLineEdit(
                str(self._memory.value(name, "")) if self._memory else ""
            )
            field.setPlaceholderText(hint)
            browse = theme.button("Choose…")
            browse.clicked.connect(lambda _=False, name=name: self._browse(name))
            for column, widget in enumerate((theme.plain_label(label), field, browse)):
                grid.addWidget(widget, row, column)
        grid.addWidget(self.start, 6, 1)
        grid.addWidget(self.problem, 7, 1, 1, 2)
        for column, widget in enumerate(
            (theme.plain_label("Running engine"), self.address, self.attach)
        ):
            grid.addWidget(widget, 8, column)
        grid.addWidget(self.open_run, 9, 1)
        across, layout = QHBoxLayout(), QVBoxLayout(self)
        across.addWidget(form)
        layout.addStretch(2)
        layout.addLayout(across)
        layout.addStretch(3)

    def _browse(self, name: str) -> None:
        (label, _, kind), start = _FIELDS[name], self.fields[name].text()
        if kind:
            chosen = QFileDialog.getOpenFileName(self, label, start, f"{kind};;All files (*)")[0]
        else:
            chosen = QFileDialog.getExistingDirectory(self, label, start)
        self.fields[name].setText(chosen or start)

    def _on_start(self) -> None:
        # A path that is copied from Windows' Explorer comes in quotation marks.
        texts = {name: field.text().strip().strip('"') for name, field in self.fields.items()}
        for name, text in texts.items() if self._memory else ():
            assert self._memory
            self._memory.setValue(name, text)
        self.started.emit({name: Path(text).expanduser() for name, text in texts.items() if text})
