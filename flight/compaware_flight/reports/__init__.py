"""Self-contained HTML reports of flights, replays, sweeps and studies, built from a run's files alone."""

from compaware_flight.reports.build import build_comparison, build_report

__all__ = ["build_comparison", "build_report"]
