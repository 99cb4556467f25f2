"""Models and barriers on arrays, against the same in torch and against MuJoCo's own simulation."""

import copy

import mujoco
import numpy as np
import pytest
import torch

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    InputSet,
    Lyapunov,
    RKHSBound,
    Samples,
    SOCPController,
    Verifier,
    explore,
    predict,
    simulate,
    sontag,
)
from tests.control.plants import DOMAIN, drift, input_matrix, lyapunov, plant, policy, rbf

pytestmark = pytest.mark.filterwarnings("error::compaware_control.SlowLoopWarning")

ARM = """
<mujoco><option timestep="0.002" integrator="RK4"/><default><joint armature="0.05"/>
<geom type="capsule" size="0.03" contype="0"/></default>
<worldbody><body><joint name="a" axis="0 0 1" damping="0.2"/><geom fromto="0 0 0 0 0 0.3"/>
<body pos="0 0 0.3"><joint name="b" axis="0 1 0" damping="0.1"/>
<geom fromto="0 0 0 0.4 0 0"/><body pos="0.4 0 0"><joint name="c" axis="0 1 0"/><geom fromto="0 0 0 0.3 0 0"/>
<site pos="0.3 0 0"/></body></body></body></worldbody>{}</mujoco>
"""
MOTORS = """<actuator><motor joint="a" gear="3" ctrlrange="-0.1 0.1"/><position joint="c" kp="5"/></actuator>"""


def pendulum(x):
    return [x[1], np.sin(x[0]) - 0.2 * x[1]], [[0.0], [1.0]]


def pendulum_slopes(x):
    return [[0.0, 1.0], [np.cos(x[0]), -0.2]]


TWINS = {  # on arrays, in torch, and the options of both
    "speed": (lambda x: x[1] ** 2 - 0.25, lambda x: x[:, 1] ** 2 - 0.25, {}),
    "height": (lambda x: [np.sin(x[0]) - 0.5], lambda x: x[:, :1].sin() - 0.5, {"relative_degree": 2}),
    "both ways": (lambda x: abs(x[0]) - 0.5, lambda x: x[:, 0].abs() - 0.5, {"relative_degree": 2}),
    "moving": (
        lambda x, t, p: x[0] * p[0] - np.cos(t),
        lambda x, t, p: x[:, 0] * p[:, 0] - t.cos(),
        {"relative_degree": 2, "time_varying": True, "parameters": [1.0]},
    ),
}


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("in_torch", ["neither", "model", "barrier"])
def test_any_mix_of_arrays_and_torch_decides_as_torch_alone_does(name, in_torch):
    on_arrays, twin, options = TWINS[name]
    context = {"time": 0.4, "parameters": [1.2], "parameter_rates": [-0.3]} if "parameters" in options else {}
    exact = ControlAffineSystem(drift, input_matrix, 2, 1)
    system = exact if in_torch == "model" else ControlAffineSystem.from_numpy(pendulum, 2, 1)
    barrier = Barrier(twin, 3.0, **options) if in_torch == "barrier" else Barrier.from_numpy(on_arrays, 3.0, **options)
    states, references = np.random.default_rng(0).uniform(-1, 1, (4, 2)), np.array([[9.0], [-9.0], [30.0], [-30.0]])

    expected = SOCPController(exact, Barrier(twin, 3.0, **options))(states, references, **context)
    controller = SOCPController(system, barrier)
    step = controller.for_loop()
    looped = torch.stack([step(*each, **context).input for each in zip(states, references, strict=True)])
    for inputs in (controller(states, references, **context).input, looped):
        torch.testing.assert_close(inputs, expected.input, rtol=1e-5, atol=1e-5)
    assert not np.allclose(expected.input, references)


@pytest.mark.parametrize("change", [{"half": 0.3}, {"centre": 0.5}])
def test_an_absolute_value_follows_a_change_of_its_limits(change, recwarn):
    span, system = {"centre": 0.0, "half": 0.5}, ControlAffineSystem.from_numpy(pendulum, 2, 1)
    slab = Barrier.from_numpy(lambda x: abs(x[0] - span["centre"]) - span["half"], 3.0, relative_degree=2)
    step = (controller := SOCPController(system, slab)).for_loop()
    span |= change
    low, high = span["centre"] - span["half"], span["centre"] + span["half"]
    walls = SOCPController(system, Barrier.from_numpy(lambda x: [x[0] - high, low - x[0]], 3.0, relative_degree=2))
    for arguments in [([0.0, -0.1], [-9.0]), ([0.2, 0.5], [9.0])]:  # the first is on the kink
        for decide in (step, controller):
            torch.testing.assert_close(decide(*arguments).input, walls(*arguments).input, rtol=1e-5, atol=1e-5)
    assert (step.fallback_reason is not None) == bool(recwarn) == ("centre" in change)


def test_given_jacobians_are_used_and_wrong_ones_refused():
    def guard(slope):
        wall = Barrier.from_numpy(lambda x: x[0] - 1, (2.0, 3.0), relative_degree=2, jacobian=lambda x: [slope, 0.0])
        return SOCPController(ControlAffineSystem.from_numpy(pendulum, 2, 1, pendulum_slopes), wall)

    # q̈ + 5 q̇ + 6 (q − 1) = 0
    assert guard(1.0).for_loop()([0.5, 1.0], [9.0]).input.item() == pytest.approx(-2 - np.sin(0.5) + 0.2, abs=1e-9)
    with pytest.raises(ValueError, match=r"entry \[0, 0\] is -1, and finite differences give 1"):
        guard(-1.0)
    with pytest.raises(ValueError, match="does not belong"):
        ControlAffineSystem.from_numpy(pendulum, 2, 1, lambda x: np.transpose(pendulum_slopes(x)) * 2)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x, "pair"),
        (lambda x: (x, np.ones((1, 2))), r"shapes \(2,\) and \(2, 1\)"),
        (lambda x: x[5], "index 5"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(function, cause):
    with pytest.raises(ValueError, match=cause):
        ControlAffineSystem.from_numpy(function, 2, 1)


@pytest.mark.parametrize("actuators", ["", MOTORS])
def test_a_mujoco_model_gives_mujocos_acceleration(actuators):
    model, random = mujoco.MjModel.from_xml_string(ARM.format(actuators)), np.random.default_rng(0)
    system, data = copy.deepcopy(ControlAffineSystem.from_mujoco(model)), mujoco.MjData(model)
    state, inputs = random.normal(size=6), random.uniform(-0.1, 0.1, system.input_dim)
    data.qpos, data.qvel = state[:3], state[3:]
    (data.ctrl if actuators else data.qfrc_applied)[:] = inputs
    mujoco.mj_forward(model, data)
    np.testing.assert_allclose(system(state[None], inputs[None])[0], np.r_[data.qvel, data.qacc], rtol=1e-9)


def test_a_free_joint_is_refused():
    falling = '<mujoco><worldbody><body><freejoint/><geom size="1"/></body></worldbody></mujoco>'
    with pytest.raises(ValueError, match="no ball or free joints"):
        ControlAffineSystem.from_mujoco(mujoco.MjModel.from_xml_string(falling))


def test_an_end_effector_stops_at_a_floor_and_a_wall_in_mujocos_simulation():
    model = mujoco.MjModel.from_xml_string(ARM.format(""))
    data, scratch = mujoco.MjData(model), mujoco.MjData(model)

    def intrusion(state):
        scratch.qpos = state[:3]
        mujoco.mj_kinematics(model, scratch)
        return [0.2 - scratch.site_xpos[0, 2], scratch.site_xpos[0, 1] - 0.1]

    hand = Barrier.from_numpy(intrusion, (10.0, 20.0), relative_degree=2)
    step, found = SOCPController(ControlAffineSystem.from_mujoco(model), hand).for_loop(), []
    for _ in range(400):
        state = np.r_[data.qpos, data.qvel]
        pull = 20 * (np.array([0.6, 0.5, 0.0]) - data.qpos) - 3 * data.qvel  # to a pose beyond both
        data.qfrc_applied = step(state, pull).input
        mujoco.mj_step(model, data)
        found.append(intrusion(state))
    assert (np.max(found, 0) > -0.01).all() and np.max(found) < 1e-3


def test_a_region_that_rests_on_arrays_is_an_estimate():
    regions = [
        Verifier(system, lyapunov, policy, DOMAIN, inner_level=0.05, max_level=0.1).certify()
        for system in (ControlAffineSystem.from_numpy(pendulum, 2, 1), ControlAffineSystem(drift, input_matrix, 2, 1))
    ]
    assert [each.is_proof for each in regions] == [False, True] and not regions[0].is_empty
    assert "by numpy" in regions[0].caveats[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_arrays_go_wherever_tensors_do(dtype):
    system = plant(count=20, dtype=dtype)
    nominal, parts = system.prior.nominal, [each.numpy() for each in vars(system.samples).values()]
    dynamics, x, u = system.prior.condition(Samples(*parts)), parts[0][:3], parts[1][:3]
    goal = Lyapunov(lyapunov, np.float64(0.5), penalty=np.array(9.0))
    wall = Barrier(lambda x: x[:, 0] - 2, np.array([2.0, 3.0]), relative_degree=2)
    controller = SOCPController(dynamics, goal, wall, weight=np.ones(1), limits=InputSet.box(*np.array([[-9], [9]])))
    calls = [
        nominal,
        lambda x, u: dynamics.predict(x).at(u),
        lambda x, u: controller(x, u).input,
        lambda x, u: controller.constraints(x, u)[0].margin(u),
        lambda x, u: controller.problem(x, u).constraints[0].margin(u),
        lambda x, u: simulate(nominal, lambda _: u, x, step=0.1, steps=2),
        lambda x, u: nominal.fingerprint(x),
    ]
    tensors = torch.tensor(x, dtype=dtype), torch.tensor(u, dtype=dtype)
    for call in calls:
        torch.testing.assert_close(call(x, u), call(*tensors))
    rows = np.c_[x, u]
    torch.testing.assert_close(predict(dynamics.posterior, rows), predict(dynamics.posterior, torch.tensor(rows)))
    assert sontag(3.0, np.array([2.0])).tolist() == [-4.0]


def test_an_experiment_may_answer_with_an_array():
    nominal = ControlAffineSystem(drift, input_matrix, 2, 1, dtype=torch.float32)
    verifier = Verifier(nominal, lyapunov, policy, np.array(DOMAIN), inner_level=0.05, max_level=0.1)
    prior = DynamicsPrior(nominal, rbf(0.01), 1e-4, RKHSBound(0.1, 0.01), outputs=[1])
    (step,) = explore(verifier, prior, lambda x, u: nominal(x, u).double().numpy(), 1)
    assert len(step.samples) == 1
