"""The paper's quadrotor experiment in the simulator, and a comparison with tuned baselines."""
