"""The MuJoCo model: a frame on a floor, four rotors, and a bottle whose slosh is a damped spherical pendulum."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import mujoco

from compaware_flight.simulator.config import PayloadConfig, VehicleConfig
from compaware_flight.state import GRAVITY

STEP = 0.004
"""Of the physics and of the attitude loop, in s."""

ROTORS = ((1, -1, -1), (-1, 1, -1), (1, 1, 1), (-1, -1, 1))
"""Signs of each rotor's x and y position and of its torque about z."""


@dataclass(frozen=True)
class Frame:
    """The dimensions of an airframe, scaled from a 450 mm quadrotor of 1.5 kg at constant density.

    Attributes:
        mass: In kg.
        arm: From the centre to a rotor, in m.
        inertia: About x, y and z, in kg m².
        torque_ratio: A rotor's torque over its thrust, in m.
        rotor_thrust: One rotor's full thrust, in N.
    """

    mass: float
    arm: float
    inertia: tuple[float, float, float]
    torque_ratio: float
    rotor_thrust: float

    @classmethod
    def of(cls, config: VehicleConfig, nominal_mass: float) -> "Frame":
        """Return the frame that a config describes."""
        mass = config.mass or nominal_mass
        arm = 0.225 * (mass / 1.5) ** (1 / 3)
        roll = 0.25 * mass * arm**2
        return cls(mass, arm, (roll, roll, 1.8 * roll), 0.07 * arm, config.thrust_to_weight * mass * GRAVITY / 4)


def build_model(frame: Frame, motor_lag: float, payload: PayloadConfig | None) -> mujoco.MjModel:
    """Return the model, whose controls are the rotors' commanded thrusts in N. It rests on the floor at the origin.

    Args:
        frame: The dimensions.
        motor_lag: Each rotor's time constant, in s.
        payload: The bottle, or None to fly without it.
    """
    reach, legs = frame.arm / math.sqrt(2), 0.5 * frame.arm
    sites = "".join(f'<site name="{i}" pos="{x * reach} {y * reach} 0"/>' for i, (x, y, _) in enumerate(ROTORS))
    rotors = "".join(
        f'<general site="{i}" gear="0 0 1 0 0 {spin * frame.torque_ratio}" dyntype="filterexact" dynprm="{motor_lag}"/>'
        for i, (_, _, spin) in enumerate(ROTORS)
    )
    return mujoco.MjModel.from_xml_string(f"""
        <mujoco>
          <compiler angle="radian"/>
          <size memory="256K"/>
          <option timestep="{STEP}" gravity="0 0 {-GRAVITY}" integrator="implicitfast"/>
          <worldbody>
            <geom type="plane" size="0 0 1" pos="0 0 {-legs}"/>
            <body>
              <freejoint/>
              <inertial pos="0 0 0" mass="{frame.mass}" diaginertia="{_words(frame.inertia)}"/>
              <geom type="box" size="{reach} {reach} {legs}"/>
              {sites}
              {_bottle(frame, payload) if payload else ""}
            </body>
          </worldbody>
          <actuator>{rotors}</actuator>
        </mujoco>""")


def _bottle(frame: Frame, payload: PayloadConfig) -> str:
    mass = frame.mass / 6 if payload.mass is None else payload.mass
    swinging = payload.slosh * mass
    if mass < 1e-4 * frame.mass:
        return ""
    rate = 2 * math.pi * payload.frequency
    length = GRAVITY / rate**2
    hinge = f'damping="{2 * payload.damping * rate * swinging * length**2}" range="-1.2 1.2"'
    pendulum = f"""
        <body>
          <joint axis="1 0 0" {hinge}/>
          <joint axis="0 1 0" {hinge}/>
          <inertial pos="0 0 {-length}" mass="{swinging}" diaginertia="{_words([1e-3 * swinging * length**2] * 3)}"/>
        </body>"""
    return f"""
        <body pos="{_words([frame.arm * offset for offset in payload.offset])}">
          <inertial pos="0 0 0" mass="{mass - swinging}" diaginertia="{_words([0.03 * mass * frame.arm**2] * 3)}"/>
          {pendulum if swinging > 1e-5 * frame.mass else ""}
        </body>"""


def _words(values: Iterable[float]) -> str:
    return " ".join(map(str, values))
