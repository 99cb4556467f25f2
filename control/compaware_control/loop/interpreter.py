"""An interpreter for straight-line scalar programs, so that a traced function runs fast without being compiled."""

import math

import numpy as np

from compaware_control.loop.instructions import Op
from gpytorch_compaware.compiled.jit import Array, inline, loop


@inline
def _elementary(op: int, a: float) -> float:  # noqa: C901
    if op == Op.ABS:
        return abs(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.ERF:
        return math.erf(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    return np.floor(a)


@inline
def _result(op: int, a: float, b: float, c: float) -> float:  # noqa: C901
    if op == Op.ADD:
        return a + b
    if op == Op.MUL:
        return a * b
    if op == Op.SUB:
        return a - b
    if op == Op.DIV:
        return a / b
    if op == Op.WHERE:
        return b if a != 0 else c
    if op == Op.LT:
        return 1.0 if a < b else 0.0
    if op == Op.LE:
        return 1.0 if a <= b else 0.0
    if op == Op.EQ:
        return 1.0 if a == b else 0.0
    if op == Op.MAXIMUM:
        return a if a > b or math.isnan(a) else b
    if op == Op.MINIMUM:
        return a if a < b or math.isnan(a) else b
    if op == Op.POW:
        return a**b
    if op == Op.ATAN2:
        return math.atan2(a, b)
    return _elementary(op, a)


@loop("b1(i4[:, ::1], f8[::1], i8, f8[:, ::1], i4[::1], f8[:, ::1])")
def run(program: Array, registers: Array, first: int, arguments: Array, wanted: Array, results: Array) -> bool:
    """Run a program once for each row of arguments, and return whether the first result was never zero.

    Args:
        program: `instructions × 5`: an `Op`, the register to write, and three to read.
        registers: Holds the constants, and is overwritten elsewhere.
        first: The register of the first argument. The others follow it.
        arguments: `runs × a`.
        wanted: `w`, the registers of the results.
        results: `runs × w`. Receives them.
    """
    for row in range(len(arguments)):
        for j in range(arguments.shape[1]):
            registers[first + j] = arguments[row, j]
        for i in range(len(program)):
            a, b, c = registers[program[i, 2]], registers[program[i, 3]], registers[program[i, 4]]
            registers[program[i, 1]] = _result(program[i, 0], a, b, c)
        for j in range(len(wanted)):
            results[row, j] = registers[wanted[j]]
        if results[row, 0] == 0:
            return False
    return True
