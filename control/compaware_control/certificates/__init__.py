"""Properties that a controller can enforce. Each says that an energy E grows no faster than a power P.

Lyapunov     P = −rate · E       E decays exponentially: a control Lyapunov function (CLF)
Barrier      P = α(−E)           the set {E ≤ 0} is never left: a control barrier function (CBF)
Passivity    P = uᵀ y            no more energy is stored than is supplied

These are the conditions of Cao, Capone, Yadav, Hirche and Pan, "Computation-Aware Learning for Stable Control with
Gaussian Process". Most papers on barriers write the safe set as {h ≥ 0}; here E = −h.
"""

from compaware_control.certificates.barrier import Barrier, BarrierConstraint, barrier_gains
from compaware_control.certificates.certificate import Certificate, Lyapunov, Passivity

__all__ = ["Barrier", "BarrierConstraint", "Certificate", "Lyapunov", "Passivity", "barrier_gains"]
