"""A compressed stream's allowance for rounding, which its torch form and its compiled form must agree on."""

PADDING = 1e-13
"""What a cut adds to the diagonal of DᵀK̂D, as a share of the terms that it sums. Their rounding error is far less."""

ALLOWANCE_PENALTY = 1e4
"""How much more a direction's allowance for rounding counts against it than its noise does."""
