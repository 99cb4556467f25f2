"""The paper's quadrotor experiment in the simulator, and a comparison with tuned baselines."""

from compaware_studies.quadrotor.study import run

__all__ = ["run"]
