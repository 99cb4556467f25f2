"""From a torch function to a `Program`: record the operations that it runs, and replay them on symbols.

Only operations listed here are accepted. Anything else, and any Python branch on the state, is `UntraceableError`.
"""

import operator
import textwrap
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node
from torch.overrides import TorchFunctionMode

from compaware_control.enclosure.curves import CURVES
from compaware_control.enclosure.program import Program
from compaware_control.enclosure.symbols import Symbol, linear, symbols_in
from compaware_control.functions import StateFunction


class UntraceableError(Exception):
    """A function does something for which there is no rigorous bound here."""


def trace(function: StateFunction, example: Tensor, *, continuous: bool = False) -> Program:
    """Return the program of a function.

    Args:
        function: Maps states to any tensor.
        example: `1 × n`, one state.
        continuous: Also refuse what could make the function jump, or hide a part of it from autograd.
    """
    from torch.fx.experimental.proxy_tensor import make_fx  # slow to import, and only regions need it

    def watched(state: Tensor) -> Tensor:
        with _Refuse(_LEAKS | _HIDING if continuous else _LEAKS):
            return function(state)

    try:
        with torch.no_grad():
            graph = make_fx(torch.func.functionalize(watched), _decompositions())(example.clone())
            state = Symbol.of_state(example)
            result = _Replay(graph, example.dtype, continuous).run(state)
    except UntraceableError:
        raise
    except Exception as error:
        raise UntraceableError(f"it cannot be traced ({textwrap.shorten(str(error), 120)})") from error
    rows = result.rows if isinstance(result, Symbol) else result.detach().clone().unsqueeze(0)
    return Program(tuple(state.steps), rows.reshape(len(rows), -1))


@cache
def _decompositions() -> dict[Any, Any]:
    """Return torch's table that rewrites its many operations in terms of a few."""
    from torch._decomp import core_aten_decompositions

    return core_aten_decompositions()


class _Refuse(TorchFunctionMode):
    """Stops at calls that a trace would not record, such as a detour through NumPy."""

    def __init__(self, names: set[str]) -> None:
        super().__init__()
        self._names = names

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if name in self._names:
            raise UntraceableError(f"it uses {name}")
        return func(*args, **(kwargs or {}))


class _Replay(Interpreter):
    def __init__(self, graph: GraphModule, dtype: torch.dtype, continuous: bool) -> None:
        super().__init__(graph)
        self.extra_traceback = False
        self._dtype, self._continuous = dtype, continuous

    def run_node(self, node: Node) -> Any:
        if node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        target: Any = node.target
        name, recorded = target.overloadpacket.__name__, node.meta["val"]
        arguments, options = self.fetch_args_kwargs_from_env(node)
        if torch.Tag.nondeterministic_seeded in target.tags:
            raise UntraceableError(f"it is random ({name})")
        if name in _SHAPE_ONLY and isinstance(arguments[0], Symbol):
            arguments = (arguments[0].rows[0].to(node.all_input_nodes[0].meta["val"].dtype), *arguments[1:])
        if not symbols_in((arguments, options)):
            return target(*arguments, **options)

        dtype = recorded.dtype if isinstance(recorded, Tensor) else self._dtype
        if dtype != self._dtype and not (dtype == torch.bool and _keeps_truth_values(name, node)):
            raise UntraceableError(f"it converts to {dtype}")
        if self._continuous and name in _JUMPS:
            raise UntraceableError(f"it uses {name}, so it may jump")
        if name in _LINEAR or (name == "addmm" and len(symbols_in(arguments[1:])) < 2):
            return linear(target, *arguments, **options)
        if name not in _RULES and name not in _JUMPS:
            raise UntraceableError(f"it uses {name}")
        return (_RULES | _JUMPS)[name](*arguments, **({} if name == "_to_copy" else options))


def _keeps_truth_values(name: str, node: Node) -> bool:
    """Return whether an operation with a boolean result gives 0 or 1 when it is replayed on numbers."""
    sources = [source.meta["val"] for source in node.all_input_nodes]
    return name in _COMPARISONS or (name != "add" and all(source.dtype == torch.bool for source in sources))


def _number(value: Any) -> Any:
    """Return a constant truth value as 0 or 1, so that it can enter arithmetic."""
    return value.to(torch.int8) if isinstance(value, Tensor) and value.dtype == torch.bool else value


def _maximum(a: Any, b: Any) -> Symbol:
    return (a - b).curve("relu") + b


def _minimum(a: Any, b: Any) -> Symbol:
    return a - (a - b).curve("relu")


def _clamp(x: Any, low: Any = None, high: Any = None) -> Symbol:
    if symbols_in((low, high)) or low is None or high is None or torch.as_tensor(low > high, device="cpu").any():
        x = x if low is None else _maximum(x, low)
        return x if high is None else _minimum(x, high)
    return (x - low).curve("relu") - (x - high).curve("relu") + low


def _where(condition: Any, a: Any, b: Any) -> Symbol:
    if isinstance(condition, Symbol):
        return condition * (_number(a) - _number(b)) + _number(b)
    return linear(torch.where, condition, a, b)


def _matmul(a: Any, b: Any) -> Symbol:
    if len(symbols_in((a, b))) == 1:
        return linear(torch.matmul, a, b)
    return linear(torch.sum, linear(torch.unsqueeze, a, -1) * linear(torch.unsqueeze, b, -3), -2)


def _divide(a: Any, b: Any) -> Symbol:
    return a * b**-1 if isinstance(b, Symbol) else linear(torch.div, a, b)


def _power(base: Symbol, exponent: Tensor | float) -> Symbol:
    return base ** float(exponent)


def _norm(x: Symbol, order: float = 2, dim: Any = None, keepdim: bool = False) -> Symbol:
    if order != 2:
        raise UntraceableError(f"it uses a norm of order {order}")
    return linear(torch.sum, x**2, dim, keepdim) ** 0.5


def _above(a: Any, b: Any) -> Symbol:
    return (a - b).curve("step")


def _equal(a: Any, b: Any) -> Symbol:
    return 1 - _above(a, b) - _above(b, a)


def _product(a: Any, b: Any) -> Symbol:
    return _number(a) * _number(b)


_LINEAR = {
    *("add", "sub", "neg", "sum", "mean", "cumsum", "alias", "clone", "copy", "view", "_unsafe_view", "expand"),
    *("permute", "transpose", "t", "squeeze", "unsqueeze", "select", "slice", "split", "split_with_sizes", "unbind"),
    *("cat", "stack", "repeat", "flip", "diagonal", "index", "index_select", "gather", "constant_pad_nd"),
    *("select_scatter", "slice_scatter", "diagonal_scatter", "index_put", "detach"),
}
_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne"}
_LEAKS = {"numpy", "__array__", "__dlpack__", "tolist", "data_ptr", "untyped_storage"}
_HIDING = {"detach", "detach_", "data", "_set_grad_enabled"}
_SHAPE_ONLY = {"full_like", "zeros_like", "ones_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_RULES: dict[str, Callable[..., Symbol]] = {
    **{name: operator.methodcaller("curve", name) for name in CURVES},
    "_to_copy": lambda x: x,
    "mul": _product,
    "div": _divide,
    "mm": _matmul,
    "bmm": _matmul,
    "pow": _power,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "reciprocal": lambda x: x**-1,
    "linalg_vector_norm": _norm,
    "abs": lambda x: 2 * x.curve("relu") - x,
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "tan": lambda x: x.curve("sin") * x.curve("cos") ** -1,
    "sigmoid": lambda x: (x * 0.5).curve("tanh") * 0.5 + 0.5,
    "sinh": lambda x: (x.curve("exp") - (-x).curve("exp")) * 0.5,
    "cosh": lambda x: (x.curve("exp") + (-x).curve("exp")) * 0.5,
    "expm1": lambda x: x.curve("exp") - 1,
    "log1p": lambda x: (x + 1).curve("log"),
}
_JUMPS: dict[str, Callable[..., Symbol]] = {
    "where": _where,
    "sign": lambda x: _above(x, 0) - _above(0, x),
    "gt": _above,
    "ge": lambda a, b: 1 - _above(b, a),
    "lt": lambda a, b: _above(b, a),
    "le": lambda a, b: 1 - _above(a, b),
    "eq": _equal,
    "ne": lambda a, b: 1 - _equal(a, b),
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda x: 1 - x),
    **dict.fromkeys(("bitwise_and", "logical_and"), _product),
    **dict.fromkeys(("bitwise_or", "logical_or"), lambda a, b: 1 - _product(1 - _number(a), 1 - _number(b))),
}
