"""A Gaussian process that learns one sample at a time, and keeps a bounded set of them."""

from gpytorch_compaware.streaming.rank_check import RankWarning
from gpytorch_compaware.streaming.streaming_gp import StreamingGP

__all__ = ["RankWarning", "StreamingGP"]
