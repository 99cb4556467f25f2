"""GP-MPC with CasADi: a cart shuttles over hills that its model does not know, under a speed limit, and learns them."""

import casadi
import matplotlib.pyplot as plt
import numpy as np
from gpytorch.kernels import RBFKernel, ScaleKernel

from compaware_control.mpc import ResidualModel
from compaware_control.mpc.casadi import LinearisedResidual
from gpytorch_compaware import StreamingGP

STEP, HORIZON, STEPS, LIMIT, FORCE, BETA, NOISE = 0.1, 15, 160, 1.0, 4.0, 3.0, 0.002


def nominal(x, u):
    """The next position and speed, for an acceleration u."""
    return casadi.vertcat(x[0] + STEP * x[1], x[1] + STEP * u)


def plant(x, u, rng):
    unknown = STEP * (1.2 * np.sin(2.5 * x[0]) - 0.3 * x[1] * abs(x[1])) + NOISE * rng.normal()
    return nominal(x, u).full().ravel() + np.array([0, unknown])


# The GP learns what a step adds to the speed, from the position and the speed in each row [x, u].
kernel = ScaleKernel(RBFKernel(ard_num_dims=2, active_dims=[0, 1]))
kernel.outputscale, kernel.base_kernel.lengthscale = 0.1**2, [0.6, 2.0]
residual = ResidualModel(StreamingGP(kernel, noise=NOISE**2, window=60, forget="redundant"))
learned = LinearisedResidual(residual, width=3)

# The solver is built once. The GP enters it as a column of parameters for each stage.
states, inputs = casadi.SX.sym("x", 2, HORIZON + 1), casadi.SX.sym("u", 1, HORIZON)
start, goal, gp = casadi.SX.sym("start", 2), casadi.SX.sym("goal"), casadi.SX.sym("gp", learned.size, HORIZON)
gaps, excess = [states[:, 0] - start], []
for k in range(HORIZON):
    mean, deviation = learned.function(casadi.vertcat(states[:, k], inputs[k]), gp[:, k])
    gaps.append(states[:, k + 1] - nominal(states[:, k], inputs[k]) - casadi.vertcat(0, mean))
    excess += [sign * states[1, k + 1] + BETA * deviation - LIMIT for sign in (1, -1)]
problem = {
    "x": casadi.veccat(states, inputs),
    "p": casadi.veccat(start, goal, gp),
    "f": casadi.sumsqr(states[0, :] - goal) + 0.01 * casadi.sumsqr(inputs),
    "g": casadi.vertcat(*gaps, *excess),
}
solver = casadi.nlpsol("mpc", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
lower = np.r_[np.zeros(2 * len(gaps)), np.full(len(excess), -np.inf)]
reach = np.r_[np.full(states.numel(), np.inf), np.full(HORIZON, FORCE)]
bounds = {"lbg": lower, "ubg": 0, "lbx": -reach, "ubx": reach}


def drive(learning):
    """Return the speed after each step, and the tightened limit that the step was planned under."""
    rng, x, plan, rows, log = np.random.default_rng(0), np.array([-1.5, 0.0]), 0, np.zeros((HORIZON, 3)), []
    for step in range(STEPS):
        rows[0, :2] = x  # the other stages are where the last plan put them
        parameters = learned.parameters(rows) if learning else np.zeros((learned.size, HORIZON))
        target = 1.5 * (-1) ** (step // 40)
        plan = solver(x0=plan, p=casadi.veccat(x, target, parameters), **bounds)["x"].full().ravel()
        assert solver.stats()["success"]
        u = plan[-HORIZON]
        rows = np.c_[plan[2:-HORIZON].reshape(HORIZON, 2), np.r_[plan[1 - HORIZON :], 0]]
        before, x = x, plant(x, u, rng)
        if learning:
            residual.record_datapoint([*before, u], x[1] - float(nominal(before, u)[1]))
        log.append([abs(x[1]), LIMIT - BETA * np.sqrt(residual.current_variance[0, 0])])
    return np.transpose(log)


time, (blind, _), (speed, tightened) = STEP * np.arange(1, STEPS + 1), drive(False), drive(True)
print(f"Top speed: {blind.max():.3f} m/s on the nominal model and {speed.max():.3f} m/s with the GP")
plt.figure(figsize=(8, 3.6), layout="constrained")
plt.axhline(LIMIT, color="k", ls="--", lw=1, label="speed limit")
plt.fill_between(time, tightened, LIMIT, color="C0", alpha=0.25, lw=0, label="tightening, βσ")
plt.plot(time, blind, "C1", label="nominal MPC")
plt.plot(time, speed, "C0", label="GP-MPC, learning from no data")
plt.gca().set(xlabel="time (s)", ylabel="speed (m/s)", xlim=(0, time[-1]), ylim=(0.6, 1.15))
plt.gcf().legend(loc="outside upper center", ncols=4, frameon=False)
plt.savefig("gp_mpc.png")
print("The plot is in gp_mpc.png")
