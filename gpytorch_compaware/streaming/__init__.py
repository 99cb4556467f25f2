"""A Gaussian process over a sliding window."""

from gpytorch_compaware.streaming.rank_check import RankWarning
from gpytorch_compaware.streaming.streaming_gp import StreamingGP

__all__ = ["RankWarning", "StreamingGP"]
