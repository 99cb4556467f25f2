"""Telling what kind of log a file or folder is, from its content where it has a signature, and reading it."""

import re
from pathlib import Path

from compaware_flight import runs
from compaware_flight.errors import InputError
from compaware_flight.files.table import TABLE_LIMIT
from compaware_flight.files.text import open_text, read_head, visible_files
from compaware_flight.logs import exports, px4
from compaware_flight.logs.config import Columns, LogConfig
from compaware_flight.logs.csv import read_csv
from compaware_flight.logs.sources import Progress, Sources

RUN_FOLDER = "run folder"

_BAGS = (b"#ROSBAG", b"\x89MCAP", b"SQLite format 3")
_BAG_SUFFIXES = (".bag", ".mcap", ".db3")
_FIRST_CHARACTERS = 500_000  # PlotJuggler's header names thousands of columns
_OTHER_BINARIES = {
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8": "a picture",
    rb"....ftyp|RIFF": "a video or a sound",
    rb"PAR1|ARROW1": "a Parquet or Arrow table; save it as CSV",
    rb"\x89HDF|MATLAB \d": "an HDF5 or MATLAB file; save it as CSV",
    rb"\x93NUMPY|\x80[\x02-\x05]": "a NumPy or pickle file; save it as CSV",
    rb"7z\xbc\xaf|Rar!|\xfd7zXZ|BZh\d|\x28\xb5\x2f\xfd": "a compressed archive; unpack it",
    rb"ULogEnc": "an encrypted ULog file; decrypt it first",
    rb"H Product:Blackbox": "a Betaflight or INAV blackbox log; decode it to CSV and name its columns in the config",
    rb"\x00\x05\x16\x07": "the hidden companion that macOS writes beside a file; give the file without ._ in its name",
    rb"\x7fELF": "a program",
}
_OTHER_TEXTS = {
    r"\s*<(!doctype html|html)": "a web page, not a log; download the file itself",
    r"\s*<(\?xml|kml|gpx)": "an XML file, such as KML or GPX, which has no attitude or thrust",
    r'\s*(\{\s*"|\[\s*\{)': "a JSON file; save it as CSV",
    r"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    r"QGC WPL": "a mission's list of waypoints",
    r"# Onboard parameters|([A-Z][A-Z0-9]*_[A-Z0-9_]+[, \t]+-?[\d.]+\s*\n){3}": "a list of parameters",
    r"rosbag2_bagfile_information": "the metadata of a ROS 2 bag; give its folder",
    r"t_start,t_end,label_x": "the result of a replay, not a log",
}


def read_sources(path: Path, config: LogConfig, mass: float, progress: Progress) -> tuple[str, list[Sources]]:
    """Return the name of a log's format, and its sources on each clock. The binary readers are slow to import.

    Args:
        path: The file or folder.
        config: The layout of a table or the topics of a bag.
        mass: Nominal mass in kg.
        progress: Is given the amount read and the total.

    Raises:
        InputError: Saying what the file is instead, or why it cannot be read.
    """
    try:
        return (_read_folder if path.is_dir() else _read_file)(path, config, mass, progress)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error


def _read_folder(path: Path, config: LogConfig, mass: float, progress: Progress) -> tuple[str, list[Sources]]:
    if (path / runs.FLIGHT).is_file():
        if (path / runs.SUMMARY).exists():
            runs.read_summary(path)  # refuses a newer format
        return RUN_FOLDER, [read_csv(path / runs.FLIGHT, LogConfig(), mass, progress, of_a_run=True)]
    if exports.exported_logs(path):
        return "ulog2csv folder", [exports.read_ulog2csv(path, progress)]
    if (path / "metadata.yaml").is_file() or any(file.suffix.lower() in _BAG_SUFFIXES for file in visible_files(path)):
        return _read_bag(path, config, mass, progress)
    if (path / runs.PREDICTIONS).is_file():
        raise InputError(f"{path} is the result of a replay, not a log: it has no {runs.FLIGHT}")
    raise InputError(
        f"{path} is not the folder of a flight: it has no {runs.FLIGHT}, no ROS bag, "
        f"and no table of {px4.POSITION} from ulog2csv"
    )


def _read_file(path: Path, config: LogConfig, mass: float, progress: Progress) -> tuple[str, list[Sources]]:
    # A bag is read piece by piece, and most of a large one is pictures, so it has no limit.
    head, suffix = read_head(path, None), path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty")
    if head.startswith(_BAGS):
        return _read_bag(path, config, mass, progress)
    read_head(path, TABLE_LIMIT)
    _refuse_other(path, head, _OTHER_BINARIES)
    if head.startswith(b"ULog"):
        from compaware_flight.logs.ulog import read_ulog

        return "PX4 ULog", [read_ulog(path, progress)]
    # Telemetry begins with a Unix time in µs, and the marker of a MAVLink frame.
    if re.match(rb"\x00[\x04-\x07].{6}[\xfd\xfe]", head, re.DOTALL) or (suffix == ".tlog" and b"\0" in head):
        from compaware_flight.logs.tlog import read_tlog

        return "MAVLink telemetry", [read_tlog(path, config.vehicle, progress)]
    if b"\xa3\x95\x80" in head:
        from compaware_flight.logs import ardupilot, dataflash

        return "ArduPilot log", [ardupilot.from_records(dataflash.read_binary(path, ardupilot.WANTED, progress), path)]
    return _read_text(path, config, mass, progress)


def _read_text(path: Path, config: LogConfig, mass: float, progress: Progress) -> tuple[str, list[Sources]]:
    with open_text(path, TABLE_LIMIT) as file:
        start = file.read(_FIRST_CHARACTERS)
    _refuse_other(path, start, _OTHER_TEXTS)
    if re.search(r'^\s*"?FMT"?\s*[,;\t|]', start, re.IGNORECASE | re.MULTILINE):
        from compaware_flight.logs import ardupilot, dataflash

        return "ArduPilot text log", [
            ardupilot.from_records(dataflash.read_text(path, ardupilot.WANTED, progress), path)
        ]
    if path.suffix.lower() in (".ulg", ".bin", ".tlog", *_BAG_SUFFIXES):
        raise InputError(f"{path} does not begin as a {path.suffix} file does; it is damaged, or something else")
    if config.columns == Columns():
        if exports.names_px4_topics(start):
            return "PlotJuggler table", [exports.read_plotjuggler(path, progress)]
        if re.search(r"_[a-z]+_\d\.csv$", path.name) and start.startswith("timestamp"):
            raise InputError(f"{path} is one of the tables that ulog2csv writes; give their folder")
    return "CSV", [read_csv(path, config, mass, progress)]


def _read_bag(path: Path, config: LogConfig, mass: float, progress: Progress) -> tuple[str, list[Sources]]:
    from compaware_flight.runtime.extras import import_extra

    import_extra("rosbags", "ros")
    from compaware_flight.logs.ros import read_bag

    return "ROS bag", read_bag(path, config, mass, progress)


def _refuse_other(path: Path, start: str | bytes, kinds: dict) -> None:
    for pattern, kind in kinds.items():
        if re.match(pattern, start, re.DOTALL | re.IGNORECASE if isinstance(start, str) else re.DOTALL):
            raise InputError(f"{path} is {kind}")
