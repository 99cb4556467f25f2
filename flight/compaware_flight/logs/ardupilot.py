"""ArduCopter's logs, binary or text, from the 3.x schema to the current one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pymavlink.mavutil import mode_mapping_acm

from compaware_flight.errors import InputError
from compaware_flight.geometry import body_z, from_euler
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.logs import vehicles
from compaware_flight.logs.dataflash import PLACE, Records
from compaware_flight.logs.recording import NEW_ESTIMATOR, RESET
from compaware_flight.logs.sources import Sources, StateSource, ThrustSource
from compaware_flight.logs.timeline import Event, Stream, unwrap

_FILTERS = ("XKF", "NKF", "EKF")  # EKF3, EKF2, and the first EKF
_STATE = ("PN", "PE", "PD", "VN", "VE", "VD", "Roll", "Pitch", "Yaw")
_COLUMNS = {
    # A filter's record 1 is its state and 4 its status. Before Copter 4.1, 6 was the state of the second core.
    **{name + digit: ("C", *_STATE) for name in _FILTERS for digit in "16"},
    **{name + "4": ("C", "PI", "OFN", "OFE") for name in _FILTERS},
    "CTUN": ("ThO", "ThrOut"),
    "IMU": ("I", "AccX", "AccY", "AccZ"),
    "ATT": ("DesRoll", "DesPitch", "Yaw"),
    "BAT": ("Inst", "Instance", "Volt"),
    "EV": ("Id",),
    "ERR": ("Subsys", "ECode"),
    "ARM": ("ArmState",),
    "MODE": ("Mode",),
    "MSG": ("Message",),
    "PARM": ("Name", "Value"),
}
WANTED = {name: ("TimeUS", "TimeMS", *columns) for name, columns in _COLUMNS.items()}
"""The columns of each kind of record that `from_records` can use."""

# Values of EV.Id, from LogEvent in ArduPilot's AP_Logger.h. Each table says whether the vehicle flies after an event.
_GROUNDED_AFTER = (
    {11: 1.0, 18: 1.0, 28: 0.0},  # disarmed, landed, no longer landed
    {54: 1.0, 55: 0.0, 51: 1.0, 10: 0.0},  # emergency stop and its release, parachute, armed
)
_BREAKS = {60: RESET, 62: RESET, 85: NEW_ESTIMATOR, 86: NEW_ESTIMATOR, 87: NEW_ESTIMATOR}  # height, yaw, source sets
_PRIMARY_CHANGED = 24  # a value of ERR.Subsys
_HOVER_SCALES = {"MOT_THST_HOVER": 1.0, "THR_MID": 1e-3}
_OTHER_FIRMWARE = {"ArduPlane": vehicles.PLANE, "ArduRover": vehicles.ROVER, "ArduSub": vehicles.SUBMARINE}


def from_records(records: Records, path: Path) -> Sources:
    """Return the state of the filter core that flew the vehicle, and the throttle that went to the motors.

    Args:
        records: Read with `WANTED`.
        path: The log, for messages.

    Raises:
        InputError: If the log is not a multirotor's, or lacks the state or the throttle.
    """
    log = _Tables(records)
    for _, text in log.texts("MSG", "Message"):
        vehicles.require_multirotor(_OTHER_FIRMWARE.get(text.partition(" ")[0], 0), path)
    parameters = log.parameters()
    preferred = ["NKF"] * (parameters.get("AHRS_EKF_TYPE") == 2)
    source = next((name for name in (*preferred, *_FILTERS) if name + "1" in records.tables), None)
    if source is None:
        raise InputError(
            f"{path} has no position estimate (XKF1, NKF1 or EKF1): it ends before one, "
            "or LOG_BITMASK lacks medium attitude"
        )
    if "CTUN" not in records.tables:
        raise InputError(f"{path} has no throttle (CTUN); see LOG_BITMASK, control tuning")

    primary = log.stream(source + "4", ["PI"], instance="C")
    state, throttle = _primary_state(log, source, primary), log.stream("CTUN", ["ThO", "ThrOut"])
    imu, desired = log.stream("IMU", ["AccX", "AccY", "AccZ"], instance="I"), log.stream("ATT", _COLUMNS["ATT"])
    hovers = [parameters.get(name, 0) * scale for name, scale in _HOVER_SCALES.items()]
    motion = state.map(lambda values: flip_vector(values[:, :6].reshape(-1, 2, 3)).reshape(-1, 6))
    throttle = throttle.map(lambda values: np.fmax(values[:, :1], values[:, 1:] / 1e3))  # one of them is NaN
    return Sources(
        [StateSource(f"ArduPilot's {source}1", motion, Stream(state.time, _attitudes(state.values[:, 6:])))],
        [ThrustSource("its CTUN throttle", throttle, next((hover for hover in hovers if hover > 0), 0.5))],
        accelerometer=imu.map(flip_vector),
        commanded_axis=Stream(desired.time, body_z(_attitudes(desired.values))),
        voltage=log.stream("BAT", ["Volt"], instance="Inst" if log.has("BAT", "Inst") else "Instance"),
        grounded=_grounded(log),
        breaks=[*log.reboots, *primary.events(NEW_ESTIMATOR), *_marked_resets(log, source)],
        modes=[Event(time, _mode_name(mode)) for time, mode in log.texts("MODE", "Mode")],
        notes=records.notes,
    )


class _Tables:
    """The tables of a log on one clock, which runs on across reboots."""

    def __init__(self, records: Records) -> None:
        self._tables = tables = records.tables
        places = np.concatenate([[-1], *(table[PLACE] for table in tables.values())])
        stamps = np.concatenate([[np.nan], *(np.fmax(t["TimeUS"] / 1e6, t["TimeMS"] / 1e3) for t in tables.values())])
        order = np.argsort(places)
        order = order[np.isfinite(stamps[order])]
        times, self.reboots = unwrap(stamps[order])
        # In old logs some records have no time, and take that of the record before them.
        times = np.concatenate([times[:1] if len(times) else [np.nan], times])
        self._times = {name: times[places[order].searchsorted(t[PLACE], "right")] for name, t in tables.items()}

    def has(self, name: str, column: str) -> bool:
        return name in self._tables and bool(np.isfinite(self._tables[name][column]).any())

    def stream(self, name: str, columns: Sequence[str], instance: str | None = None) -> Stream:
        """Return some columns, of instance 0 if one is named. The stream is empty if the log has no such records."""
        if name not in self._tables:
            return Stream(np.empty(0), np.empty((0, len(columns))))
        table = self._tables[name]
        rows = np.nan_to_num(table[instance]) == 0 if instance else slice(None)
        return Stream(self._times[name][rows], np.column_stack([table[column][rows] for column in columns]))

    def texts(self, name: str, column: str) -> list[tuple[float, str]]:
        if name not in self._tables:
            return []
        return list(zip(self._times[name].tolist(), self._tables[name][column].tolist(), strict=True))

    def parameters(self) -> dict[str, float]:
        values = self.stream("PARM", ["Value"]).values[:, 0].tolist()
        return {name.upper(): value for (_, name), value in zip(self.texts("PARM", "Name"), values, strict=True)}


def _primary_state(log: _Tables, source: str, primary: Stream) -> Stream:
    """Return the states of whichever core was the primary at the time, or of the first where that is not logged."""
    first, second = log.stream(source + "1", ["C", *_STATE]), log.stream(source + "6", ["C", *_STATE])
    second.values[:, 0] = 1
    time, values = np.concatenate([first.time, second.time]), np.vstack([first.values, second.values])
    whole = np.isfinite(values[:, 1:]).any(axis=1)  # EKF6 is another kind of record
    cores, chosen = np.nan_to_num(values[:, 0]), primary.latest(time)[:, 0]
    rows = np.flatnonzero(whole & (cores == np.where(np.isin(chosen, cores[whole]), chosen, 0)))
    rows = rows[np.argsort(time[rows], kind="stable")] if len(second.time) else rows
    return Stream(time[rows], values[rows, 1:])


def _attitudes(degrees: np.ndarray) -> np.ndarray:
    return flip_attitude(from_euler(*np.radians(degrees).T))


def _grounded(log: _Tables) -> list[Stream]:
    events, armed = log.stream("EV", ["Id"]), log.stream("ARM", ["ArmState"])
    flags = [Stream(armed.time, 1 - armed.values)]
    for meanings in _GROUNDED_AFTER:
        rows = np.isin(events.values[:, 0], list(meanings))
        flags.append(Stream(events.time[rows], np.vectorize(meanings.get, otypes=[float])(events.values[rows])))
    landed = flags[1]
    if len(landed.time) and landed.values[0, 0] == 0:  # the first event is a take-off, so it was on the ground before
        flags.append(Stream(np.array([-1e9, landed.time[0]]), np.array([[1.0], [0.0]])))
    return flags


def _marked_resets(log: _Tables, source: str) -> list[Event]:
    events, errors = log.stream("EV", ["Id"]), log.stream("ERR", ["Subsys"])
    numbers = zip(events.time.tolist(), events.values[:, 0].tolist(), strict=True)
    return [
        *(Event(time, _BREAKS[number]) for time, number in numbers if number in _BREAKS),
        *(Event(time, NEW_ESTIMATOR) for time in errors.time[errors.values[:, 0] == _PRIMARY_CHANGED].tolist()),
        *log.stream(source + "4", ["OFN", "OFE"], instance="C").events(RESET),  # the size of the last position reset
    ]


def _mode_name(mode: str) -> str:
    """Return a mode's name, given its number or, as Mission Planner writes it, its name."""
    return mode_mapping_acm.get(int(mode), f"mode {mode}") if mode.isdecimal() else mode.upper()
