"""report.html: one file that needs nothing else, made from a run folder alone."""

from rt.deliver.report.page import load_templates, write_report

__all__ = ["load_templates", "write_report"]
