"""A torch barrier with kinks, as the smooth branches of which it is the greatest.

A constraint on max(a, b) sees only the greater of the two. At a corner of the safe set the state then slides out, as a
and b rise in turns. At relative degree 2 it is worse: b may be approached too fast to stop by the time that it is seen.
So each branch gets a constraint of its own, which is the usual way to intersect safe sets.

The branches are found by running the function with the choice of some `max`, `abs` or the like forced. A forced choice
is kept only if, on the probes, the greatest result over its alternatives is the function's own value. That holds for a
kink that points out of the safe set, and fails for one that points in, which is harmless and stays as it is. Splitting
is safe wherever the probes lie, since at any state the function equals one of its branches.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Choices besides the alternatives: the operation's own result, that plus one, and zero.
_FREE, _NUDGED, _ZERO = -1, -2, -3
_MOST_BRANCHES = 256  # of one value: a 1-norm in eight dimensions. A ReLU network has far more
_MOST_ENTRIES = 512  # that can choose, each of which costs one evaluation to examine


class OutdatedError(Exception):
    """A function no longer has the values or the kinks that it had, as when an obstacle was added to a list."""


class _Site(NamedTuple):
    """One call that chooses among `ways` alternatives in each entry of its result. `abs` and norms choose a sign."""

    kind: str
    ways: int
    shape: tuple[int, ...]

    def batched(self, axis: int | None, points: int) -> "_Site":
        return self if axis is None else self._replace(shape=(*self.shape[:axis], points, *self.shape[axis + 1 :]))


@dataclass(frozen=True, eq=False)
class Branches:
    """A barrier's function as rows, each a smooth branch of one of its values.

    Attributes:
        function: From states and their context to `points` or `points × values`.
        shape: That of its result for one state.
        owners: For each row, the index of its value.
        sites: The function's choosing calls, in order, each with the axis that runs over the points, if one does.
        choices: For the sites that are forced, by their index: `rows × entries`.
    """

    function: Callable[..., Tensor]
    shape: tuple[int, ...]
    owners: tuple[int, ...]
    sites: Sequence[tuple[_Site, int | None]] = ()
    choices: dict[int, np.ndarray] = field(default_factory=dict)

    def each_row(self, states: Tensor, *context: Tensor) -> Tensor:
        """Return one number for each state. Every state must come once for each row, and gets those rows in turn.

        Raises:
            OutdatedError: If the function has changed so that it must be split again.
        """
        if self.choices:
            with _Choosing(self, len(states)) as mode:
                values = self.function(states, *context)
            if len(mode.seen) != len(self.sites):
                raise OutdatedError
        else:
            values = self.function(states, *context)
        if values.shape != (len(states), *self.shape):
            raise OutdatedError
        return own_rows(values, self.owners) if self.shape else values


def own_rows(values: Tensor, columns: Sequence[int]) -> Tensor:
    """Return one entry of each row of `(points · rows) × values`: in turn those of the given columns."""
    grouped = values.reshape(len(values) // len(columns), len(columns), values.shape[1])
    if list(columns) != list(range(values.shape[1])):
        grouped = grouped[:, :, list(columns)]
    return grouped.diagonal(0, 1, 2).flatten()


@torch.no_grad()
def split(function: Callable[..., Tensor], arguments: Sequence[Tensor], far_sides: bool) -> Branches:
    """Return the branches of a function. If they are too many or cannot be told apart, each value stays whole.

    Args:
        function: From states and their context to `points` or `points × values`.
        arguments: The probes and their context. No other axis inside the function should be as long as theirs.
        far_sides: Whether a change of sign deep inside the safe set needs a second row, as it does from degree 2 on.
    """
    points = len(arguments[0])
    with _Choosing(None, points) as mode:
        shape = tuple(function(*(each.clone() for each in arguments)).shape[1:])
    whole = Branches(function, shape, tuple(range(math.prod(shape))))
    sites = [(site, site.shape.index(points) if site.shape.count(points) == 1 else None) for site in mode.seen]
    sizes = {index: math.prod(site.shape) // points for index, (site, axis) in enumerate(sites) if axis is not None}
    if not 0 < sum(sizes.values()) <= _MOST_ENTRIES:
        return whole
    rows = Branches(
        function, shape, whole.owners, sites, {i: np.full((len(whole.owners), n), _FREE) for i, n in sizes.items()}
    )
    try:
        for index in reversed(sizes):  # the outermost first, since each of its branches reads only some inner entries
            for entry in range(sizes[index]):
                rows = _split_entry(rows, index, entry, arguments, far_sides)
                if np.bincount(rows.owners).max() > _MOST_BRANCHES:
                    return whole
    except OutdatedError:  # its calls depend on the number of points, as in a Python loop over them
        return whole
    forced = {index: table for index, table in rows.choices.items() if (table != _FREE).any()}
    return Branches(function, shape, rows.owners, sites, forced)


def _split_entry(rows: Branches, index: int, entry: int, arguments: Sequence[Tensor], far_sides: bool) -> Branches:
    """Return the rows with each replaced by its branches at one entry of one site, if it is the greatest of those."""

    def values(of: Branches) -> np.ndarray:
        repeated = (each.repeat_interleave(len(of.owners), 0) for each in arguments)
        return of.each_row(*repeated).view(len(arguments[0]), -1).numpy(force=True).T

    def forced(kept: Sequence[int], choices: Sequence[int]) -> Branches:
        tables = {key: table[list(kept)] for key, table in rows.choices.items()}
        tables[index][:, entry] = choices
        return Branches(rows.function, rows.shape, tuple(rows.owners[row] for row in kept), rows.sites, tables)

    site, everyone = rows.sites[index][0], range(len(rows.owners))
    own, nudged = np.split(values(forced([*everyone] * 2, np.repeat([_FREE, _NUDGED], len(everyone)).tolist())), 2)
    options: list[Sequence[int]] = [[_FREE]] * len(everyone)
    for row in np.flatnonzero(((own != nudged) & np.isfinite(own)).any(1)).tolist():
        defined, alternatives = np.isfinite(own[row]), range(site.ways)
        found, value = values(forced([row] * (site.ways + 1), [*alternatives, _ZERO]))[:, defined], own[row, defined]
        rounding = 64 * np.finfo(value.dtype).eps * (abs(value) + np.median(abs(value)))
        if not (abs(found[:-1].max(0) - value) <= rounding).all():
            continue
        harmless = site.kind != "choice" and (
            (abs(found[0] - found[1]) <= rounding).all() or (not far_sides and (found[-1] < 0).all())
        )
        options[row] = ([0] if site.kind == "root" else [_FREE]) if harmless else alternatives
    return forced([row for row in everyone for _ in options[row]], [each for row in options for each in row])


class _Choosing(TorchFunctionMode):
    """Notes the choosing calls of one evaluation on some points, and forces those that `branches` does."""

    def __init__(self, branches: Branches | None, points: int) -> None:
        super().__init__()
        self._branches, self._points = branches, points
        self.seen: list[_Site] = []

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        kwargs, rule = kwargs or {}, _RULES.get(getattr(func, "__name__", ""))
        own = func(*args, **kwargs)
        if rule is None or not args or "out" in kwargs or kwargs.get("inplace"):
            return own
        try:
            return rule(self, own, *args, **kwargs)
        except TypeError:  # a form of the call that the rule does not know, whose kink `kinks` may still find
            return own

    def choose(self, kind: str, own: Tensor, alternatives: Tensor | Sequence[Any]) -> Tensor:
        """Return a call's own result, with the forced entries taken from alternatives: a list, or one more axis."""
        if not own.is_floating_point():
            return own
        count = alternatives.shape[-1] if isinstance(alternatives, Tensor) else len(alternatives)
        index, branches = len(self.seen), self._branches
        self.seen.append(_Site(kind, count, tuple(own.shape)))
        if branches is None:
            return own
        if index >= len(branches.sites) or self.seen[-1] != branches.sites[index][0].batched(
            branches.sites[index][1], self._points
        ):
            raise OutdatedError
        if (table := branches.choices.get(index)) is None:
            return own
        axis = branches.sites[index][1] or 0
        if not isinstance(alternatives, Tensor):
            alternatives = torch.stack([torch.zeros_like(own) + each for each in alternatives], -1)
        # Only what is chosen is joined in, since an unused part still costs time in every backward pass.
        others = [own] if table.min() == _FREE else [torch.zeros_like(own), own + 1, own] if table.min() < 0 else []
        options = torch.cat([alternatives, *(each.unsqueeze(-1) for each in others)], -1).movedim(axis, 0)
        chosen = np.tile(table, (self._points // len(table), 1)).ravel() % options.shape[-1]
        places = torch.tensor(np.arange(len(chosen)) * options.shape[-1] + chosen, device=own.device)
        return options.flatten()[places].view(options.shape[:-1]).movedim(0, axis)


def _absolute(mode: _Choosing, own: Tensor, x: Tensor) -> Tensor:
    return mode.choose("sign", own, [x, -x]) if x.is_floating_point() else own


def _root(mode: _Choosing, own: Tensor, square: Tensor) -> Tensor:
    """A norm's other branch is its negative: the far side of the ball, which the state nears as it nears the centre."""
    at_centre = square == 0  # where autograd's derivatives are NaN, and zero is a subgradient
    root = square.masked_fill(at_centre, 1.0).sqrt().masked_fill(at_centre, 0.0)
    return mode.choose("root", root, [root, -root])


def _pair(mode: _Choosing, own: Tensor, a: Any, other: Any) -> Tensor:
    return mode.choose("choice", own, [a, other])


def _extreme(mode: _Choosing, own: Any, x: Tensor, dim: Any = None, keepdim: bool = False, **named: Any) -> Any:
    dim = named.get("axis", named.get("other", dim))
    if isinstance(dim, Tensor):
        return _pair(mode, own, x, dim)
    if isinstance(own, tuple):  # the values and their indices
        return type(own)([_extreme(mode, own[0], x, dim), own[1]])
    axes = [dim] if isinstance(dim, int) else list(dim or ())
    if not axes or not x.ndim:
        return own
    moved = x.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    return mode.choose("choice", own, moved.reshape(*own.shape, moved.shape[-1]))


def _clamp(mode: _Choosing, own: Tensor, x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if min is not None:
        x = _pair(mode, x.clamp(min=min), x, min)
    return x if max is None else _pair(mode, x.clamp(max=max), x, max)


def _where(mode: _Choosing, own: Tensor, first: Tensor, second: Any, other: Any) -> Tensor:
    return _pair(mode, own, second if first.dtype == torch.bool else first, other)  # the function, or the method


def _norm(
    matrices: bool, mode: _Choosing, own: Tensor, x: Tensor, ord: Any = None, dim: Any = None, *_: Any, **named: Any
) -> Tensor:
    order, dim = named.get("p", ord), named.get("axis", dim)
    several_axes = not isinstance(dim, int) and len(dim or ()) > 1
    if dim is None or (matrices and several_axes) or order not in (None, "fro", 1, 2, math.inf):
        return own
    if order in (None, "fro", 2) and x.numel() > own.numel():
        return _root(mode, own, x.square().sum(dim).view(own.shape))
    sizes = _absolute(mode, x.abs(), x)
    return (
        _extreme(mode, sizes.amax(dim).view(own.shape), sizes, dim)
        if order == math.inf
        else sizes.sum(dim).view(own.shape)
    )


def _power(mode: _Choosing, own: Tensor, x: Any, exponent: Any) -> Tensor:
    return _root(mode, own, x) if isinstance(exponent, float) and exponent == 0.5 else own


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("abs", "absolute", "__abs__"), _absolute),
    **dict.fromkeys(("maximum", "minimum", "fmax", "fmin"), _pair),
    **dict.fromkeys(("max", "min", "amax", "amin"), _extreme),
    **dict.fromkeys(("clamp", "clip", "clamp_min"), _clamp),
    **dict.fromkeys(("norm", "linalg_vector_norm"), partial(_norm, False)),
    **dict.fromkeys(("pow", "__pow__"), _power),
    "linalg_norm": partial(_norm, True),
    "clamp_max": lambda mode, own, x, max: _pair(mode, own, x, max),
    "relu": lambda mode, own, x, inplace=False: _pair(mode, own, x, 0.0),
    "where": _where,
    "sqrt": _root,
    "hypot": lambda mode, own, a, b: _root(mode, own, a * a + b * b),
}
"""For each call that chooses, by name: from the mode, the call's own result and its arguments to a result."""
