"""The messages in which a simulated autopilot reports on itself."""

from collections.abc import Callable

from compaware_flight.link.wire import Message, mavlink
from compaware_flight.simulator.firmware.firmware import Firmware

_MILLI_G = 9.80665e-3  # m/s²
_START_UP = 0.5  # s that its clock has run when it starts to speak


def uptime(firmware: Firmware) -> float:
    """Return the time on the autopilot's own clock, in s."""
    return firmware.now - firmware.booted + _START_UP


def _heartbeat(firmware: Firmware) -> Message:
    flags = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED | firmware.armed * mavlink.MAV_MODE_FLAG_SAFETY_ARMED
    kind, mode = mavlink.MAV_TYPE_QUADROTOR, firmware.modes[firmware.mode]
    return mavlink.MAVLink_heartbeat_message(kind, firmware.mav_autopilot, flags, mode, firmware.status(), 3)


def _current_mode(firmware: Firmware) -> Message:
    return mavlink.MAVLink_current_mode_message(
        0, firmware.modes[firmware.mode], firmware.modes[firmware.intended_mode]
    )


def _position(firmware: Firmware) -> Message:
    (x, y, z), (vx, vy, vz) = firmware.estimator.motion(firmware.now)
    return mavlink.MAVLink_local_position_ned_message(round(uptime(firmware) * 1e3), x, -y, -z, vx, -vy, -vz)


def _attitude(firmware: Firmware) -> Message:
    (w, x, y, z), (p, q, r) = firmware.estimator.rotation()
    return mavlink.MAVLink_attitude_quaternion_message(round(uptime(firmware) * 1e3), w, x, -y, -z, p, -q, -r)


def _highres_imu(firmware: Firmware) -> Message:
    x, y, z = firmware.accelerometer.read()
    return mavlink.MAVLink_highres_imu_message(round(uptime(firmware) * 1e6), x, -y, -z, *[0] * 10, 0b111)


def _scaled_imu(firmware: Firmware) -> Message:
    x, y, z = (min(max(int(value / _MILLI_G), -32_767), 32_767) for value in firmware.accelerometer.read())
    return mavlink.MAVLink_scaled_imu_message(round(uptime(firmware) * 1e3), x, -y, -z, *[0] * 6)


def _estimator_flags(firmware: Firmware) -> int:
    always = mavlink.ESTIMATOR_ATTITUDE | mavlink.ESTIMATOR_VELOCITY_VERT
    return always | firmware.position_valid() * (mavlink.ESTIMATOR_VELOCITY_HORIZ | mavlink.ESTIMATOR_POS_HORIZ_REL)


def _estimator_status(firmware: Firmware) -> Message:
    aided = 0 if firmware.estimator.unaided(firmware.now) else mavlink.ESTIMATOR_PRED_POS_HORIZ_REL
    return mavlink.MAVLink_estimator_status_message(
        round(uptime(firmware) * 1e6), _estimator_flags(firmware) | aided, *[0] * 8
    )


def _ekf_status(firmware: Firmware) -> Message:
    return mavlink.MAVLink_ekf_status_report_message(_estimator_flags(firmware), *[0] * 5)


def _landed_state(firmware: Firmware) -> Message:
    state = mavlink.MAV_LANDED_STATE_ON_GROUND if firmware.landed else mavlink.MAV_LANDED_STATE_IN_AIR
    return mavlink.MAVLink_extended_sys_state_message(0, state)


def _system_status(firmware: Firmware) -> Message:
    battery, checks = firmware.airframe.battery, mavlink.MAV_SYS_STATUS_PREARM_CHECK
    health = checks if firmware.armed or firmware.arming_problem() is None else 0
    receiver = firmware.receiver * mavlink.MAV_SYS_STATUS_SENSOR_RC_RECEIVER
    power = round(battery.voltage * 1e3), -1, firmware.battery_percent()
    return mavlink.MAVLink_sys_status_message(
        checks | receiver, checks | receiver, health | receiver, 0, *power, *[0] * 6
    )


def _motor_outputs(firmware: Firmware) -> Message:
    stamp = round(uptime(firmware) * 1e6) % 2**32
    return mavlink.MAVLink_servo_output_raw_message(stamp, 0, *[firmware.motor_output()] * 4, *[0] * 4)


def _radio_channels(firmware: Firmware) -> Message:
    """A radio of twelve channels, of which only the count is filled in."""
    return mavlink.MAVLink_rc_channels_message(round(uptime(firmware) * 1e3), 12 * firmware.receiver, *[0] * 19)


def _odometry(firmware: Firmware) -> Message:
    """Only its count of resets is filled in."""
    fields = 0, 0, 0, 0, 0, [1, 0, 0, 0], *[0] * 6, [0] * 21, [0] * 21
    return mavlink.MAVLink_odometry_message(round(uptime(firmware) * 1e6), *fields, firmware.estimator.resets % 256)


def _timesync(firmware: Firmware) -> Message:
    return mavlink.MAVLink_timesync_message(0, round(uptime(firmware) * 1e9))


def _version(firmware: Firmware) -> Message:
    number = int.from_bytes(bytes([*firmware.version, mavlink.FIRMWARE_VERSION_TYPE_OFFICIAL]), "big")
    return mavlink.MAVLink_autopilot_version_message(0, number, 0, 0, 0, *[[0] * 8] * 3, 0, 0, 0)


REPORTS: dict[str, Callable[[Firmware], Message]] = {
    "ATTITUDE_QUATERNION": _attitude,
    "AUTOPILOT_VERSION": _version,
    "CURRENT_MODE": _current_mode,
    "EKF_STATUS_REPORT": _ekf_status,
    "ESTIMATOR_STATUS": _estimator_status,
    "EXTENDED_SYS_STATE": _landed_state,
    "HEARTBEAT": _heartbeat,
    "HIGHRES_IMU": _highres_imu,
    "LOCAL_POSITION_NED": _position,
    "ODOMETRY": _odometry,
    "RC_CHANNELS": _radio_channels,
    "SCALED_IMU": _scaled_imu,
    "SERVO_OUTPUT_RAW": _motor_outputs,
    "SYS_STATUS": _system_status,
    "TIMESYNC": _timesync,
}
"""By message name."""
