"""ArduCopter's `.bin` logs, from the 3.x schema to the current one."""

from pathlib import Path
from typing import Any

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.geometry import from_euler
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.logs import vehicles
from compaware_flight.logs.dataflash import Records
from compaware_flight.logs.messages import Messages
from compaware_flight.logs.recording import Mask, Recording
from compaware_flight.logs.timeline import Stream
from compaware_flight.state import Array
from compaware_flight.wording import count

_FILTERS = ("XKF1", "NKF1", "EKF1")  # EKF3, EKF2, and the first EKF
_STATE = ("PN", "PE", "PD", "VN", "VE", "VD", "Roll", "Pitch", "Yaw")
_GROUNDED_AFTER_EVENT = {11: 1.0, 18: 1.0, 28: 0.0}  # disarmed, landed, no longer landed
_HOVER_SCALES = {"MOT_THST_HOVER": 1.0, "THR_MID": 1e-3}
_OTHER_FIRMWARE = {"ArduPlane": vehicles.PLANE, "ArduRover": vehicles.ROVER, "ArduSub": vehicles.SUBMARINE}


def read_ardupilot(path: Path) -> Recording:
    """Read the first core of the newest filter in the log, and the throttle that went to the motors."""
    records, messages, hover = Records(path.read_bytes(), {*_FILTERS, "CTUN", "EV", "MSG", "PARM"}), Messages(), 0.5
    for name, fields in records:
        if name == "MSG":
            vehicles.require_multirotor(_OTHER_FIRMWARE.get(fields.get("Message", "").partition(" ")[0], 0), path)
        elif name == "PARM" and fields.get("Name") in _HOVER_SCALES:
            hover = fields.get("Value", 0) * _HOVER_SCALES[fields["Name"]] or hover
        elif name != "PARM":
            _collect(name, fields, messages)
    streams, restarts = messages.streams()
    source = next((name for name in _FILTERS if name in streams), None)
    if source is None:
        raise InputError(f"{path} has no position estimate ({', '.join(_FILTERS)}); see LOG_BITMASK, medium attitude")
    if "CTUN" not in streams:
        raise InputError(f"{path} has no throttle (CTUN); see LOG_BITMASK, control tuning")
    time, state = streams[source].time, streams[source].values
    damage = (f"{count(records.skipped, 'byte')} that fit no record were skipped.",) * bool(records.skipped)
    return Recording(
        time,
        flip_vector(state[:, :3]),
        flip_vector(state[:, 3:6]),
        flip_attitude(from_euler(*np.radians(state[:, 6:]).T)),
        streams["CTUN"].fresh(time)[:, 0],
        grounded=_grounded(streams.get("EV"), time),
        epoch=np.nan_to_num(streams["epoch"].latest(time)).astype(np.int64),
        hover_guess=hover,
        notes=(f"The state is ArduPilot's {source} and thrust is its CTUN throttle.", *damage, *restarts),
    )


def _collect(name: str, fields: dict[str, Any], messages: Messages) -> None:
    stamp = fields["TimeUS"] / 1e6 if "TimeUS" in fields else fields.get("TimeMS", np.nan) / 1e3
    if name == "CTUN":
        messages.add(name, stamp, [fields.get("ThO", fields.get("ThrOut", np.nan) / 1e3)])
    elif name in _FILTERS and fields.get("C", 0) == 0:
        messages.add(name, stamp, [fields.get(column, np.nan) for column in _STATE])
    elif name == "EV" and fields.get("Id") in _GROUNDED_AFTER_EVENT:
        messages.add_unstamped(name, [_GROUNDED_AFTER_EVENT[fields["Id"]]])


def _grounded(events: Stream | None, time: Array) -> Mask:
    """Before its first event the vehicle was on the ground only if that event is a take-off."""
    if events is None:
        return np.zeros(len(time), dtype=bool)
    return np.nan_to_num(events.latest(time)[:, 0], nan=1 - events.values[0, 0]) == 1
