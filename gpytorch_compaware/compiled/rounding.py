"""A stream's allowances for rounding, which its torch form and its compiled form must agree on."""

PADDING = 1e-13
"""What a cut adds to the diagonal of DᵀK̂D, as a share of the terms that it sums. Their rounding error is far less."""

ALLOWANCE_PENALTY = 1e4
"""How much more a direction's allowance for rounding counts against it than its noise does."""

NOISE_FLOOR = 1e-8
"""The least noise, as a share of the prior variance, at which float64 still carries the root from sample to sample.

The first samples raise the stream's noise to it. A later one of a greater prior variance is given more noise alone.
"""

EXACT_ALLOWANCE = 2e-14
"""What an exact window adds to a noise at the floor, for each unit of prior variance and squared length.

With clustered inputs, the rounding in its inverse factor would otherwise leave the variance some percent below the
exact one. That error falls faster than the square root of the noise, and the allowance falls with it.
"""

TIE_BREAK = 1e-6
"""The share by which a sample is worth more than the one before it, so that of two at one input the older leaves.

Rounding would decide otherwise, and a restored stream would part from its original. That rounding is about
eps / `NOISE_FLOOR`, or 2e-8.
"""
