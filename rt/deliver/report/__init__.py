"""report.html: one file that needs nothing else, made from a run folder alone."""

from rt.deliver.report.page import write_report

__all__ = ["write_report"]
