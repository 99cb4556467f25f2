"""The hot loops, compiled for the CPU by numba, and the choice between them and their torch forms.

Importing this package imports no numba. Each module of loops is compiled, or read from the disk cache, when `choose` or
`warm_up` first imports it, and never afterwards. Code outside the package reaches the loops only through `choose`.

| Group | Serves |
|---|---|
| `stream`, `exact_stream` | A `StreamingGP` whose window is compressed or exact |
| `posterior` | `Posterior.predict`, `linearise` and `compiled` |
| `product` | Products with a kernel matrix of 2²⁴ entries or more, up to 40 input columns |
| `solve` | The `CG` policy, up to 512 observations |
| `cone`, `tape` | A controller's step |

To add a loop, write its torch form first, and a test in `tests/inference/compiled` that compares the two and checks
DᵀK̂D ⪯ I on badly conditioned problems. `choice.py` lists the groups, `jit.py` has the decorators, and `simd.py` and
`blas.py` the arithmetic. A kernel needs a kind in `program.py`, and formulas in `covariance.py`, `jacobian.py` and
`compaware_control.mpc.casadi`.
"""

from gpytorch_compaware.compiled.choice import CompilationWarning, choose, disabled, no_loading, register, warm_up

__all__ = ["CompilationWarning", "choose", "disabled", "no_loading", "register", "warm_up"]
