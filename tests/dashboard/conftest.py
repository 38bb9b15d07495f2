import pytest

pytest.importorskip(
    "PySide6.QtWidgets", reason="Qt's system libraries are missing", exc_type=ImportError
)
