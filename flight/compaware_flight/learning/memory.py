"""Which examples the learner's stream keeps.

The forecaster's keeps the newest. The `predictive` law's is a map of a room, and drops the example that the others
predict best, so that a long hover or many laps of one path do not push out the rest of the room.
"""

from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.kernel_prior import FIELD_TIME, ChangePrior, KernelPrior
from gpytorch_compaware import StreamingGP

_PLACES_FOR_EACH_RANK = 4  # A map is exact. At the default rank a forecast then costs what one from 800 labels would.
_LEAST_PLACES = 256  # those of the default rank. A lower rank suits a window of thousands, but would map only seconds.
_HALF_LIFE = 1.0  # visits, which `StreamingGP` recommends
_LONG_AGO = FIELD_TIME / 2  # s, at which an old example still counts for five sixths


def new_stream(prior: KernelPrior, config: LearnerConfig) -> StreamingGP:
    """Return an empty stream for a prior."""
    if not isinstance(prior, ChangePrior):
        return StreamingGP(prior.kernel, prior.noise, config.window, config.rank)
    places = min(config.window, max(_PLACES_FOR_EACH_RANK * config.rank, _LEAST_PLACES))
    return StreamingGP(prior.kernel, prior.noise, places, forget="redundant", half_life=_HALF_LIFE)


def consolidate(stream: StreamingGP) -> None:
    """Give a map's old examples one time, not long ago. The cost is cubic in their number.

    Time is in the kernel so that a new lap outweighs older ones. Left at that, a place would be forgotten after some
    minutes elsewhere, and its examples, each alone in time, would never become redundant and make room.
    """
    state = stream.state_dict()
    times = state["samples"][0][:, 0]
    if times.min() < (long_ago := times.max() - _LONG_AGO):
        times.clamp_(min=long_ago)
        stream.load_state_dict(state)
