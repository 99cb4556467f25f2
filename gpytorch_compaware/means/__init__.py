"""Prior means."""

from gpytorch_compaware.means.control_affine import ControlAffineMean

__all__ = ["ControlAffineMean"]
