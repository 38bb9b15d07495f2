"""Starting an engine, attaching to one or opening a run, without a terminal."""

from PySide6.QtCore import QSettings, Signal
from PySide6.QtWidgets import QFileDialog, QGridLayout, QHBoxLayout, QLineEdit, QVBoxLayout, QWidget

from dashboard import theme
from dashboard.dialogs import typed_path
from rt.client import DEFAULT_PUBLISH

# By the option of `rtfmri run`: the label, the hint, and the kind of file if it is not a folder.
_FIELDS = {
    "watch": ("Scanner folder", "where the scanner exports", None),
    "config": ("Study", "a .toml file, or New… for one from a template", "Studies (*.toml)"),
    "events": ("Events", "if the study does not name them", "Tables (*.tsv *.csv *.txt)"),
    "out": ("Output folder", "each run gets a folder here", None),
}


class StartScreen(QWidget):
    started = Signal(dict, str)
    editing = Signal(object)  # a study's path, or None for a new one
    opened = Signal(str)

    def __init__(self, memory: QSettings | None) -> None:
        super().__init__()
        self._memory = memory
        self.fields: dict[str, QLineEdit] = {}
        self.participant = QLineEdit()
        self.participant.setPlaceholderText("a code, such as P07; it can also be given later")
        self.new_study, self.edit_study = (
            theme.button("New…", "From a template"),
            theme.button("Edit…"),
        )
        self.start = theme.button("Start the engine")
        self.start.setObjectName("main")
        self.address = QLineEdit(DEFAULT_PUBLISH)
        self.attach, self.open_run = theme.button("Attach"), theme.button("Open a finished run…")
        self.problem = theme.plain_label(style=f"color: {theme.LEVEL_COLOURS['error']};")
        self.problem.setWordWrap(True)
        self.problem.setMinimumHeight(60)
        self._lay_out()
        self.start.clicked.connect(self._on_start)
        self.new_study.clicked.connect(lambda: self.editing.emit(None))
        self.edit_study.clicked.connect(
            lambda: self.editing.emit(typed_path(self.fields["config"].text()))
        )
        self.attach.clicked.connect(lambda: self.opened.emit(self.address.text().strip()))
        self.open_run.clicked.connect(self.ask_for_a_run)

    def ask_for_a_run(self) -> None:
        start = self.fields["out"].text()
        if folder := QFileDialog.getExistingDirectory(self, "Open a run folder", start):
            self.opened.emit(folder)

    def _lay_out(self) -> None:
        form = QWidget()
        form.setFixedWidth(820)
        grid = QGridLayout(form)
        grid.setSpacing(10)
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
        grid.addLayout(
            theme.row(self.new_study, self.edit_study), 2 + list(_FIELDS).index("config"), 3
        )
        grid.addWidget(theme.plain_label("Participant"), 6, 0)
        grid.addWidget(self.participant, 6, 1)
        grid.addWidget(self.start, 7, 1)
        grid.addWidget(self.problem, 8, 1, 1, 3)
        for column, widget in enumerate(
            (theme.plain_label("Running engine"), self.address, self.attach)
        ):
            grid.addWidget(widget, 9, column)
        grid.addWidget(self.open_run, 10, 1)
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
        paths = {name: typed_path(field.text()) for name, field in self.fields.items()}
        if self._memory:
            for name, path in paths.items():
                self._memory.setValue(name, str(path or ""))
        given = {name: path for name, path in paths.items() if path}
        self.started.emit(given, self.participant.text().strip())
