"""A MuJoCo arm reaches for a target below a table, with a payload and friction that its model lacks."""

import matplotlib.pyplot as plt
import mujoco
import numpy as np

from compaware_control import Barrier, ControlAffineSystem, InputSet, OnlineSafetyFilter, QPController

ARM = """
<mujoco>
  <option timestep="0.002"><flag contact="disable"/></option>
  <default><joint axis="0 1 0" armature="0.05" damping="{friction}" frictionloss="{friction}"/></default>
  <worldbody><body pos="0 0 0.3">
    <joint/><geom type="capsule" size="0.04" fromto="0 0 0 0.4 0 0" mass="3"/>
    <body pos="0.4 0 0">
      <joint/><geom type="capsule" size="0.03" fromto="0 0 0 0.3 0 0" mass="2"/>
      <body pos="0.3 0 0">
        <joint/><geom type="capsule" size="0.02" fromto="0 0 0 0.15 0 0" mass="0.5"/>
        <geom size="0.03" pos="0.15 0 0" mass="{payload}"/><site pos="0.15 0 0"/>
      </body>
    </body>
  </body></worldbody>
</mujoco>"""
model = mujoco.MjModel.from_xml_string(ARM.format(payload=0.01, friction=0))
real = mujoco.MjModel.from_xml_string(ARM.format(payload=1.5, friction=0.5))
scratch = mujoco.MjData(model)  # the barrier is called at many states, so it must not use the simulation's data


def hand_height(x):
    scratch.qpos = x[:3]
    mujoco.mj_kinematics(model, scratch)
    return scratch.site_xpos[0, 2]


def policy(time, x):
    """Computed torque on the model, after a pose that dips the hand below the table twice."""
    target = np.array([-0.5, 0.9, 0.3]) + np.array([0.3, 0.1, 0.1]) * (1 - np.cos(4 * time))
    scratch.qpos, scratch.qvel, scratch.qacc = x[:3], x[3:], 400 * (target - x[:3]) - 40 * x[3:]
    mujoco.mj_inverse(model, scratch)
    return scratch.qfrc_inverse.copy()


nominal = ControlAffineSystem.from_mujoco(model)
table = Barrier.from_numpy(lambda x: -hand_height(x), rate=(10.0, 20.0), relative_degree=2)
limits = InputSet.box([-80, -40, -10], [80, 40, 10])
guard = OnlineSafetyFilter(nominal, table, period=0.002, limits=limits)
trusting = QPController(nominal, table, limits=limits).for_loop()

figure, (side, heights) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
for name, colour, safe in (("nominal model", "C3", lambda x, u: trusting(x, u).input), ("learned online", "C0", guard)):
    data, path = mujoco.MjData(real), []
    data.qpos = [-0.5, 0.9, 0.3]
    while data.time < 2.8:
        x = np.concatenate([data.qpos, data.qvel])
        data.qfrc_applied = safe(x, policy(data.time, x))
        mujoco.mj_step(real, data)
        path.append(np.vstack([data.xanchor, data.site_xpos])[:, ::2])
    hand = np.array(path)[:, -1, 1]
    print(f"{name}: the hand's least height is {1000 * hand.min():.1f} mm")
    side.plot(*path[hand.argmin()].T, "o-", color=colour, linewidth=4)
    heights.plot(0.002 * np.arange(len(hand)), hand, colour, label=name)
print(guard.summary())
assert 0 < hand.min() < 0.02

for axes in (side, heights):
    axes.axhspan(-0.12, 0, color="0.88")
side.set(aspect="equal", xlabel="x (m)", ylabel="z (m)", title="The lowest pose")
heights.set(xlabel="time (s)", title="The hand's height (m)")
heights.set_ylim(top=0.4)
heights.legend(loc="upper right", ncols=2)
figure.savefig("arm.png", dpi=100)
print("The plot is in arm.png")
