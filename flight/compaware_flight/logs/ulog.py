"""PX4's ULog files."""

import contextlib
import io
from pathlib import Path

import numpy as np
from pyulog import ULog

from compaware_flight.errors import InputError
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.timeline import Stream
from compaware_flight.logs.vehicles import require_multirotor
from compaware_flight.wording import count

Topics = dict[str, dict[str, np.ndarray]]

_POSITION, _ATTITUDE, _LANDED, _STATUS = (
    "vehicle_local_position",
    "vehicle_attitude",
    "vehicle_land_detected",
    "vehicle_status",
)
# Topic, field and sign of the collective thrust, from the newest firmware to the oldest.
_THRUSTS = (
    ("vehicle_thrust_setpoint", "xyz[2]", -1.0),
    ("actuator_controls_0", "control[3]", 1.0),
    ("vehicle_rates_setpoint", "thrust_body[2]", -1.0),
    ("vehicle_attitude_setpoint", "thrust_body[2]", -1.0),
)
_RESETS = ("vxy_reset_counter", "vz_reset_counter")
_FIXED_WING = 2


def read_ulog(path: Path) -> Recording:
    """Read the estimator's state and the collective thrust setpoint."""
    log = _parse(path)
    topics: Topics = {topic.name: topic.data for topic in log.data_list if topic.multi_id == 0}
    require_multirotor(int(log.initial_parameters.get("MAV_TYPE", 2)), path)
    state = _stream(topics, _POSITION, ["x", "y", "z", "vx", "vy", "vz", "v_xy_valid", "v_z_valid"], path)
    time, valid = state.time, state.values[:, 6:].min(axis=1) > 0
    if not valid.any():
        raise InputError(
            f"{path}: PX4 marks its velocity estimate as invalid in all {len(time)} samples ({np.ptp(time):.1f} s), "
            "as it does without GPS or motion capture"
        )
    attitude = _stream(topics, _ATTITUDE, [f"q[{i}]" for i in range(4)], path)
    topic, field, sign = next((source for source in _THRUSTS if source[1] in topics.get(source[0], {})), _THRUSTS[0])
    thrust = _stream(topics, topic, [field], path)
    counters = np.array([topics[_POSITION].get(name, np.zeros(len(time))) for name in _RESETS])
    epoch = np.cumsum((np.diff(counters, prepend=counters[:, :1]) != 0).sum(axis=0) > 0, dtype=np.int64)

    notes = [f"Thrust is PX4's {topic}."]
    if log.file_corruption:
        notes.append("Damaged parts of the file were skipped.")
    if epoch[-1]:
        notes.append(f"The velocity estimate was reset {count(epoch[-1], 'time')}; no track spans a reset.")
    return Recording(
        time,
        flip_vector(state.values[:, :3]),
        flip_vector(np.where(valid[:, None], state.values[:, 3:6], np.nan)),
        flip_attitude(attitude.fresh(time)),
        sign * thrust.fresh(time)[:, 0],
        grounded=_holds(topics, _LANDED, "landed", 1, time)
        | _holds(topics, _LANDED, "ground_contact", 1, time)
        | _holds(topics, _STATUS, "vehicle_type", _FIXED_WING, time)
        | _holds(topics, _STATUS, "in_transition_mode", 1, time),
        epoch=epoch,
        hover_guess=float(log.initial_parameters.get("MPC_THR_HOVER", 0.5)),
        notes=tuple(notes),
    )


class _Source(io.BytesIO):
    """Stops pyulog from seeking back from the end of the file for ever, as it does when the definitions are damaged."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._size = len(data)
        self._returns_left = 20

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._returns_left -= self.tell() >= self._size
        if self._returns_left < 0:
            raise EOFError("its definitions never end")
        return super().seek(offset, whence)


def _parse(path: Path) -> ULog:
    wanted = [_POSITION, _ATTITUDE, _LANDED, _STATUS, *(topic for topic, _, _ in _THRUSTS)]
    try:
        # pyulog prints what it skips, and has no error type of its own.
        with contextlib.redirect_stdout(io.StringIO()):
            return ULog(_Source(path.read_bytes()), wanted)
    except Exception as error:
        raise InputError(f"{path} is a damaged ULog file: {error}") from error


def _stream(topics: Topics, topic: str, fields: list[str], path: Path) -> Stream:
    data = topics.get(topic, {})
    if any(field not in data for field in fields):
        raise InputError(f"{path} has no {topic} data; it was not logged, or the file ends before it")
    return Stream(data["timestamp"] / 1e6, np.column_stack([data[field] for field in fields]).astype(np.float64))


def _holds(topics: Topics, topic: str, field: str, value: int, times: np.ndarray) -> np.ndarray:
    """Return where a field last had the given value; nowhere if this firmware does not log it."""
    data = topics.get(topic, {})
    if field not in data:
        return np.zeros(len(times), dtype=bool)
    return Stream(data["timestamp"] / 1e6, data[field].astype(np.float64)).latest(times) == value
