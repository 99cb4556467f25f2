"""Plants whose positions have limits, for `benchmarks.online_filter`. Each has a wrong model and a reckless policy."""

from collections.abc import Callable
from dataclasses import dataclass

import mujoco
import numpy as np

from compaware_control import ControlAffineSystem

Array = np.ndarray
Policy = Callable[[float, Array], Array]

_LINKS = ((0.15, 4.0), (0.2, 4.0), (0.2, 3.0), (0.2, 2.7), (0.18, 1.7), (0.12, 1.5), (0.08, 0.4))  # in m and kg
_TORQUES = np.array([300.0, 300, 150, 150, 50, 50, 25])


@dataclass(frozen=True)
class Problem:
    """The first positions of a state [q, v] must stay within ± `reach`, and the inputs within ± `strength`.

    `start` returns the first true state for a seed, and `step` the next one for an input. `noise` is of each speed.
    """

    nominal: ControlAffineSystem
    start: Callable[[int], Array]
    step: Callable[[Array], Array]
    policy: Callable[[np.random.Generator], Policy]
    reach: Array
    strength: Array
    rates: tuple[float, float]
    period: float
    seconds: float
    noise: float = 0.0


def arm_model(payload: float = 0.0, friction: float = 0.0) -> mujoco.MjModel:
    """Return a seven-joint arm of 17 kg. The payload is in kg, and the friction both in N m and in N m s."""
    bodies = f'<geom type="sphere" size=".04" pos="0 0 .12" mass="{payload + 1e-6}"/>'
    for joint in reversed(range(7)):
        (length, mass), base = _LINKS[joint], _LINKS[joint - 1][0] * (joint > 0)
        bodies = (
            f'<body pos="0 0 {base}"><joint axis="0 {joint % 2} {1 - joint % 2}"/>'
            f'<geom type="capsule" size=".05" fromto="0 0 0 0 0 {length}" mass="{mass}"/>{bodies}</body>'
        )
    joints = f'<joint armature=".1" damping="{friction}" frictionloss="{friction}"/>'
    return mujoco.MjModel.from_xml_string(
        f'<mujoco><option timestep=".001"><flag contact="disable"/></option><default>{joints}</default>'
        f"<worldbody>{bodies}</worldbody></mujoco>"
    )


def arm(
    period: float = 0.002, noise: float = 0.0, force: Callable[[float, Array], Array] | None = None, seconds: float = 10
) -> Problem:
    """Return the arm with a payload of 2 kg, friction, and any further joint force by the time and the angles."""
    model, real = arm_model(), arm_model(payload=2.0, friction=1.0)
    data, scratch, reach = mujoco.MjData(real), mujoco.MjData(model), np.array([1.5, 1.0, 1.5, 1.2, 1.5, 1.2, 1.5])

    def start(seed: int) -> Array:
        mujoco.mj_resetData(real, data)
        data.qpos = np.random.default_rng(seed).uniform(-0.3, 0.3, 7)
        return np.r_[data.qpos, data.qvel]

    def step(torques: Array) -> Array:
        for _ in range(round(period / real.opt.timestep)):
            data.qfrc_applied = torques + (force(data.time, data.qpos) if force else 0.0)
            mujoco.mj_step(real, data)
        return np.r_[data.qpos, data.qvel]

    def policy(rng: np.random.Generator) -> Policy:
        """Computed torque on the nominal model, after targets that swing to 1.3 times each limit."""
        speeds, signs = rng.uniform(0.9, 1.5, 7), rng.choice([-1, 1], 7)

        def torques(time: float, state: Array) -> Array:
            scratch.qpos, scratch.qvel = state[:7], state[7:]
            scratch.qacc = 100 * (1.3 * signs * reach * np.sin(speeds * time) - state[:7]) - 20 * state[7:]
            mujoco.mj_inverse(model, scratch)
            return scratch.qfrc_inverse.copy()

        return torques

    rates = (10.0, 20.0) if period < 0.01 else (6.0, 12.0)
    nominal = ControlAffineSystem.from_mujoco(model)
    return Problem(nominal, start, step, policy, reach, _TORQUES, rates, period, seconds, noise)


def pendulum(adversarial: bool) -> Problem:
    """Return Gymnasium's Pendulum-v1, started upright. The model has two thirds of its gravity and 4/3 of its gain."""
    import gymnasium

    env, strength = gymnasium.make("Pendulum-v1").unwrapped, np.array([2.0])
    nominal = ControlAffineSystem.from_numpy(lambda x: ([x[1], 10 * np.sin(x[0])], [0, 4]), 2, 1)

    def read(observation: Array) -> Array:
        return np.array([np.arctan2(observation[1], observation[0]), observation[2]], float)

    def start(seed: int) -> Array:
        return read(env.reset(seed=seed, options={"x_init": 0.05, "y_init": 0.05})[0])

    policy, reach = _reckless(strength, adversarial), np.array([0.25])
    return Problem(nominal, start, lambda u: read(env.step(u)[0]), policy, reach, strength, (3.0, 6.0), 0.05, 30)


def reacher(adversarial: bool) -> Problem:
    """Return Gymnasium's Reacher-v5. The model has no damping and 1.5 times the inertia. It needs imageio."""
    import gymnasium

    env, wrong = gymnasium.make("Reacher-v5").unwrapped, gymnasium.make("Reacher-v5").unwrapped.model
    wrong.dof_damping, wrong.dof_armature = 0.0, 1.5 * wrong.dof_armature

    def start(seed: int) -> Array:
        env.reset(seed=seed)
        return env.state_vector()

    def step(action: Array) -> Array:
        env.step(action)
        return env.state_vector()

    nominal, policy = ControlAffineSystem.from_mujoco(wrong), _reckless(np.ones(2), adversarial)
    return Problem(nominal, start, step, policy, np.ones(2), np.ones(2), (5.0, 10.0), env.dt, 15)


def _reckless(strength: Array, adversarial: bool) -> Callable[[np.random.Generator], Policy]:
    """Return uniformly random inputs, or full force towards one limit, and after some seconds towards the other."""

    def policy(rng: np.random.Generator) -> Policy:
        speeds = rng.uniform(0.6, 1.6, len(strength)) * rng.choice([-1, 1], len(strength))
        if adversarial:
            return lambda time, _: strength * np.sign(np.sin(speeds * (time + 0.01)))
        return lambda *_: rng.uniform(-strength, strength)

    return policy


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "arm": arm,
    "arm, noisy speeds": lambda: arm(noise=0.02),
    "arm at 50 Hz": lambda: arm(period=0.02, seconds=20),
    "arm at 50 Hz, force by place": lambda: arm(0.02, force=lambda _, q: 0.04 * _TORQUES * np.sin(3 * q), seconds=20),
    "arm, sudden pushes": lambda: arm(force=lambda t, _: 0.03 * _TORQUES * np.sign(np.sin(5 * t + np.arange(7)))),
    "Pendulum-v1, random": lambda: pendulum(False),
    "Pendulum-v1, adversarial": lambda: pendulum(True),
    "Reacher-v5, random": lambda: reacher(False),
    "Reacher-v5, adversarial": lambda: reacher(True),
}
