"""Regions of attraction of learned dynamics: verification, the computation it needs, and safe exploration."""

from compaware_control.regions.budget import Budget, Need, smallest_budget
from compaware_control.regions.exploration import Exploration, explore, next_sample
from compaware_control.regions.region import Limit, Region, Terms
from compaware_control.regions.verifier import Verifier

__all__ = [
    "Budget",
    "Exploration",
    "Limit",
    "Need",
    "Region",
    "Terms",
    "Verifier",
    "explore",
    "next_sample",
    "smallest_budget",
]
