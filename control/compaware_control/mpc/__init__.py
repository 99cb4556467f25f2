"""A learned residual for model predictive control. `compaware_control.mpc.casadi` needs the extra of that name."""

from compaware_control.mpc.residual import ResidualModel

__all__ = ["ResidualModel"]
