"""The scalar instructions of a tape. `loop.interpreter` runs them, and this module needs no numba."""

from enum import IntEnum

Op = IntEnum(
    "Op",
    "ADD MUL SUB DIV WHERE LT LE EQ MAXIMUM MINIMUM POW ATAN2 ABS SQRT EXP LOG SIN COS TAN TANH ASIN ACOS ATAN "
    "SINH COSH ERF LOG1P EXPM1 FLOOR",
)
"""Each writes one register from up to three others. Truth values are 0 and 1."""
