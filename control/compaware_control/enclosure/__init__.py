"""Bounds on a user's functions, and on a kernel's features, that hold over a whole box of states.

A function is traced (`recording`) into an `Expression`, which is differentiated (`derivative`) and run on boxes in
affine arithmetic (`affine`, `curves`). `functions` falls back on samples where there is no trace.
"""

from compaware_control.enclosure.affine import Enclosure
from compaware_control.enclosure.functions import Encloser, enclose, enclose_gradient
from compaware_control.enclosure.kernels import feature_distance, is_opaque

__all__ = ["Encloser", "Enclosure", "enclose", "enclose_gradient", "feature_distance", "is_opaque"]
