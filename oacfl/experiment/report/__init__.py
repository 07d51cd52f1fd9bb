"""The pages and charts about runs."""

from oacfl.experiment.report.run import load_runs, overview, write_comparison, write_report

__all__ = ["load_runs", "overview", "write_comparison", "write_report"]
