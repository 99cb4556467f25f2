"""The folder that a run leaves behind, written so that a crash loses almost nothing."""

from compaware_flight.runs.append import AppendWriter
from compaware_flight.runs.folder import (
    CHECKPOINT,
    CONFIG,
    CONTEXT,
    EVENTS,
    FLIGHT,
    PREDICTIONS,
    REPORT,
    SUMMARY,
    TLOG,
    is_disk_full,
    new_folder,
    read_own_table,
    read_summary,
    reserve_summary,
    write_atomically,
    write_summary,
)

__all__ = [
    "CHECKPOINT",
    "CONFIG",
    "CONTEXT",
    "EVENTS",
    "FLIGHT",
    "PREDICTIONS",
    "REPORT",
    "SUMMARY",
    "TLOG",
    "AppendWriter",
    "is_disk_full",
    "new_folder",
    "read_own_table",
    "read_summary",
    "reserve_summary",
    "write_atomically",
    "write_summary",
]
