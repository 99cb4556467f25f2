"""The hot loops, compiled for the CPU by numba, and the choice between them and their torch forms.

Importing this package imports no numba. Each module of loops is compiled, or read from the disk cache, when `choose` or
`warm_up` first imports it, and never afterwards. Code outside the package reaches the loops only through `choose`.
"""

from gpytorch_compaware.compiled.choice import CompilationWarning, choose, disabled, no_loading, register, warm_up

__all__ = ["CompilationWarning", "choose", "disabled", "no_loading", "register", "warm_up"]
