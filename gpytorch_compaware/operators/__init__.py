"""Kernel matrices that are never stored, and uniform access to any covariance."""

from gpytorch_compaware.operators.access import Covariance, broadcast_matmul, rows, stored, stored_if_small, submatrix
from gpytorch_compaware.operators.tiled_kernel import TiledKernelOperator

__all__ = ["Covariance", "TiledKernelOperator", "broadcast_matmul", "rows", "stored", "stored_if_small", "submatrix"]
