"""The pages and charts about runs."""

from oacfl.experiment.report.run import TERMS, load_runs, overview, write_comparison, write_report

__all__ = ["TERMS", "load_runs", "overview", "write_comparison", "write_report"]
