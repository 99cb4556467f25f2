"""A test bench around real firmware in its own simulator: a link that can be cut, a pilot, and cameras."""

import math
import random
import struct
import threading
import time
from contextlib import ExitStack

import pytest

from compaware_flight.link.frames import flip_attitude
from compaware_flight.link.wire import Decoder, Encoder, command_long, mavlink
from compaware_flight.mocap.pose import pack_frame
from compaware_flight.runtime.transport import UdpListener, open_transport

TARGET = (1, 1)
METRES_PER_UNIT = 1e-7 * math.pi / 180 * 6_371_000  # of latitude


class Bench(ExitStack):
    """Relays between the firmware and `address`, and serves the simulator's truth as poses on `cameras`."""

    def __init__(self, firmware):
        super().__init__()
        self._firmware, self._flight, self._cameras = (
            open_transport(firmware),
            UdpListener("127.0.0.1", 0),
            UdpListener("127.0.0.1", 0),
        )
        for transport in (self._firmware, self._flight, self._cameras):
            self.callback(transport.close)
        self.address, self.cameras = self._flight.address, self._cameras.address
        self.cut = self.piloting = self.killed = self._prepared = False
        self.modes, self.setpoints, self.poses, self.throttle = [], 0, 0, 0.0
        self.height, self._pose_offset, self._resets = 0.0, (0.0, 0.0, 0.0), 0
        self._latest, self._values, self._origin = {}, {}, None
        self._send = Encoder(255, 190, self._firmware.write).send
        self._stopped = threading.Event()
        relay = threading.Thread(target=self._relay)
        relay.start()
        self.callback(relay.join)
        self.callback(self._stopped.set)

    @property
    def armed(self):
        return bool(self._latest["HEARTBEAT"].base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)

    def wait(self, done, timeout, retry=lambda: None):
        deadline = time.monotonic() + timeout
        while not done():
            if time.monotonic() > deadline:
                return False
            retry()
            time.sleep(0.1)
        return True

    def prepare(self):
        """Make sure that this is a simulator, and only then set it up."""
        assert self.wait(lambda: "HEARTBEAT" in self._latest, 60), "no heartbeat"
        if self.get(self.disturbance[0]) is None:
            pytest.fail(f"refusing to fly a vehicle without {self.disturbance[0]}: it may be real")
        for name, value in [*self.settings.items(), self.disturbance]:
            self.set(name, value)
        self._prepared = True
        self.on_mocap = bool(self.get(self.mocap_parameter))
        truth = mavlink.mavlink_map[self.truth_stream].msgname
        request = command_long(TARGET, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, self.truth_stream, 10_000)
        assert self.wait(lambda: truth in self._latest, 20, lambda: self._send(request))

    def get(self, name):
        request = mavlink.MAVLink_param_request_read_message(*TARGET, name.encode(), -1)
        self.wait(lambda: name in self._values, 20, lambda: self._send(request))
        return self._values.get(name)

    def set(self, name, value):
        kind, carried = mavlink.MAV_PARAM_TYPE_REAL32, value
        if self.bytewise and isinstance(value, int):
            kind, (carried,) = mavlink.MAV_PARAM_TYPE_INT32, struct.unpack("<f", struct.pack("<i", value))
        request = mavlink.MAVLink_param_set_message(*TARGET, name.encode(), carried, kind)
        stored = pytest.approx(carried, rel=1e-6, abs=0)
        assert self.wait(lambda: self._values.get(name) == stored, 20, lambda: self._send(request)), name

    def land(self):
        self._send(command_long(TARGET, mavlink.MAV_CMD_NAV_LAND, 0, 0, 0, *[math.nan] * 4))

    def reset_estimate(self, north, down, yaw):
        """Offset the poses from now on, and flag them so that the estimator resets itself onto them."""
        self._pose_offset, self._resets = (north, down, yaw), self._resets + 1

    def _forward(self, message):
        frame = message.get_msgbuf()
        if message.get_type() == "SET_ATTITUDE_TARGET":
            self.setpoints, self.throttle = self.setpoints + 1, message.thrust
        elif message.get_type() == "VISION_POSITION_ESTIMATE":
            self.poses += 1
            if self._resets:
                north, down, yaw = self._pose_offset
                message.x, message.z, message.reset_counter = message.x + north, message.z + down, self._resets
                message.yaw = math.remainder(message.yaw + yaw, math.tau)
                frame = message.pack(mavlink.MAVLink(None, message.get_srcSystem(), message.get_srcComponent()))
        self._firmware.write(frame)

    def _relay(self):
        downlink, uplink, sticks = Decoder(), Decoder(), 0.0
        while not self._stopped.wait(0.003):
            for data in self._flight.read():
                if not self.cut:
                    for message in uplink.feed(data):
                        self._forward(message)
            if data := b"".join(self._firmware.read()):
                if not self.cut:
                    self._flight.write(data[:60_000])
                for message in downlink.feed(data):
                    self._note(message)
            if time.monotonic() > sticks + 0.05 and self._prepared:
                sticks = time.monotonic()
                self.transmit()

    def _note(self, message):
        self._latest[message.get_type()] = message
        if message.get_type() == "PARAM_VALUE":
            self._values[message.param_id] = message.param_value
        elif message.get_type() == "HEARTBEAT" and self.armed and self.modes[-1:] != [message.custom_mode]:
            self.modes.append(message.custom_mode)
        elif message.get_msgId() == self.truth_stream:
            *place, attitude = self.truth(message)
            self._origin = self._origin or place
            north, east, self.height = (now - first for now, first in zip(place, self._origin, strict=True))
            west = -east * math.cos(math.radians(self._origin[0] * 1e-7))
            position = [random.gauss(x, 5e-4) for x in (north * METRES_PER_UNIT, west * METRES_PER_UNIT, self.height)]
            self._cameras.read()
            self._cameras.write(pack_frame(time.monotonic(), [*position, *flip_attitude(attitude)]))


class PX4Bench(Bench):
    """PX4 with its SIH quadrotor of 1 kg, which carries a fifth more."""

    mass, disturbance = 1.0, ("SIH_MASS", 1.2)
    settings = {  # noqa: RUF012
        "COM_OBL_RC_ACT": 4,
        "COM_RC_IN_MODE": 0,
        "COM_RC_LOSS_T": 2.0,
        "COM_RC_OVERRIDE": 3,
        "NAV_RCL_ACT": 3,
        "COM_FLTMODE1": 2,
        "RC_CHAN_CNT": 8,
        "RC_MAP_FLTMODE": 6,
        **{f"RC_MAP_{name}": i for i, name in enumerate(["ROLL", "PITCH", "THROTTLE", "YAW", "KILL_SW"], start=1)},
    }
    mocap_parameter, truth_stream = "EKF2_EV_CTRL", mavlink.MAVLINK_MSG_ID_HIL_STATE_QUATERNION
    bytewise = True
    external, landing, piloted = 6 << 16, 4 << 16 | 6 << 24, 3 << 16

    def truth(self, message):
        return message.lat, message.lon, message.alt * 1e-3, message.attitude_quaternion

    def transmit(self):
        """Sticks at rest or the yaw stick pushed over, and the kill switch."""
        channels = 1500, 1500, 1500, 1500 + 300 * self.piloting, 1000 + 1000 * self.killed, 1000, 1000, 1000
        self._send(mavlink.MAVLink_rc_channels_override_message(*TARGET, *channels))


class ArduCopterBench(Bench):
    """ArduCopter with its built-in quadrotor of 3 kg, in a wind of 3 m/s."""

    mass, disturbance = 3.0, ("SIM_WIND_SPD", 3.0)
    settings = {  # noqa: RUF012
        "ATC_ANGLE_BOOST": 0,
        "FS_GCS_ENABLE": 5,
        "FS_GCS_TIMEOUT": 2,
        "FS_THR_ENABLE": 3,
        "GUID_OPTIONS": 8,
        "GUID_TIMEOUT": 0.3,
        "RC6_OPTION": 31,
        "SYSID_MYGCS": 1,
        "FLTMODE5": 5,
        "SIM_WIND_T": 1,
    }
    mocap_parameter, truth_stream = "VISO_TYPE", mavlink.MAVLINK_MSG_ID_SIM_STATE
    bytewise = False
    external, landing, piloted, returning = 4, 9, 5, 6

    def __init__(self, firmware):
        # Its simulated receiver, on the default port. An override over MAVLink would feed the GCS failsafe.
        self._receiver = open_transport(f"udpout:{firmware.split(':')[1]}:5501")
        super().__init__(firmware)
        self.callback(self._receiver.close)

    def return_to_launch(self):
        self._send(command_long(TARGET, mavlink.MAV_CMD_DO_SET_MODE, 1, self.returning))

    def truth(self, message):
        return message.lat_int, message.lon_int, message.alt, (message.q1, message.q2, message.q3, message.q4)

    def transmit(self):
        """The throttle down, or centred with the mode switch on LOITER; and the emergency stop."""
        throttle, mode = (1500, 1700) if self.piloting else (1000, 1800)
        self._receiver.write(
            struct.pack("<8H", 1500, 1500, throttle, 1500, mode, 1000 + 1000 * self.killed, 1000, 1000)
        )
