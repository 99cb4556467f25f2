"""The test that the attitude and the position share a frame.

A multirotor's specific force lies along body z, but for drag and the disturbance. No size of mismatch proves a fault,
since a disturbance may be strong. But only by rare chance does the force follow a misreading of the log far better than
the log, so the usual misreadings are tried. The thrust plays no part, and neither do the tracks: a wrong
attitude looks like a crash, and leaves too little of them.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from compaware_flight.geometry import body_z, conjugate, from_euler, normalise, rotation_matrix, to_euler
from compaware_flight.link.frames import flip_attitude
from compaware_flight.logs.physics import MOVING, ODD_FORCE, Objection
from compaware_flight.logs.windows import rates, windows
from compaware_flight.state import GRAVITY, HOVER, Array

_WINDOW = 0.5  # s, as for the thrust
_LEAST_WINDOWS, _MOST_WINDOWS = 16, 400  # one of some 30 misreadings may fit fewer by chance; more only cost time
_FAR_BETTER = 3.0  # the ratio of the mismatches; on the public flights of docs/data.md no misreading reaches 1.3
_MOST_DRAG = 1.0  # 1/s; multirotors have 0.1 to 0.6


def attitude_objections(time: Array, velocity: Array, attitude: Array) -> tuple[Objection, ...]:
    """Return the misreading that would explain the acceleration far better than the log does, if there is one.

    Args:
        time: `n`, increasing, in s.
        velocity: `n × 3`, finite, world frame, in m/s.
        attitude: `n × 4`, finite.
    """
    if len(time) < _LEAST_WINDOWS:
        return ()
    edges = windows(time, _WINDOW)
    edges = edges[:, np.linalg.norm(velocity[time.searchsorted(edges.mean(axis=0))], axis=1) > MOVING]
    if edges.shape[1] < _LEAST_WINDOWS:
        return ()
    edges = edges[:, :: 1 + edges.shape[1] // _MOST_WINDOWS]
    rows = time.searchsorted(np.linspace(edges[0], edges[1], 9)[1::2])  # four samples spread over each window
    acceleration, velocity, attitude = rates(time, velocity, edges), velocity[rows].mean(0), normalise(attitude[rows])

    def mismatch(turn: Array, read: Array) -> float:
        """Return the typical force across body z, as a share of the weight, less drag and a steady part."""
        force = (acceleration @ turn.T + HOVER) / GRAVITY
        left = np.linalg.norm(force, axis=1, keepdims=True) * body_z(read).mean(axis=0) - force
        left, speed = (each - each.mean(axis=0) for each in (left, velocity @ turn.T * [1, 1, 0] / GRAVITY))
        drag = np.clip((left * speed).sum() / max(np.square(speed).sum(), 1e-12), 0, _MOST_DRAG)
        return float(np.median(np.linalg.norm(left - drag * speed, axis=1)))

    if not (as_read := mismatch(np.eye(3), attitude)) > ODD_FORCE:
        return ()
    fits = [(mismatch(turn, read), objection) for turn, read, objection in _misreadings(attitude)]
    least = min(fit for fit, _ in fits)
    if not _FAR_BETTER * least < as_read:
        return ()
    # Of those that fit about alike, the first is the likeliest.
    return (next(objection for fit, objection in fits if fit <= 1.1 * least),)


def _misreadings(attitude: Array) -> Iterator[tuple[Array, Array, Objection]]:
    """Yield a `3 × 3` map of the world's axes and the `... × 4` attitudes that undo each mistake, and its name."""

    def objection(condition: str, advice: str, fatal: bool = True) -> Objection:
        return Objection(f"the attitude explains the acceleration only if {condition}; check {advice}", fatal)

    same = np.eye(3)
    yield same, conjugate(attitude), objection("it is inverted", "that it turns the body's axes into the world's")
    reordered = objection("the quaternion's scalar is at its other end", "which column is qw")
    for shift in (1, -1):
        yield same, np.roll(attitude, shift, axis=-1), reordered
        yield same, flip_attitude(np.roll(flip_attitude(attitude), shift, axis=-1)), reordered
    angles = np.degrees(np.moveaxis(to_euler(attitude), -1, 0))
    yield same, from_euler(*angles), objection("its angles are in radians", "log.attitude")
    advice = "log.frame, and that the attitude and the position share a frame"
    for order, signs in product(((0, 1, 2), (1, 0, 2)), product((1, -1), (1, -1), (1,))):
        axes = ", ".join("-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(order, signs, strict=True))
        yield same[list(order)] * np.c_[list(signs)], attitude, objection(f"the motion is read as ({axes})", advice)
    # A whirl of air that pushes the vehicle round a circle looks like this too, so it is no proof.
    for degrees in (sign * size for size in range(15, 180, 15) for sign in (1, -1) if size != 90):
        turn = rotation_matrix(from_euler(0.0, 0.0, np.radians(degrees)))
        yield turn, attitude, objection(f"the motion is turned by about {degrees}° about z", advice, False)
