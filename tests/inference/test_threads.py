import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gpytorch.kernels import PiecewisePolynomialKernel, RBFKernel

from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.operators import TiledKernelOperator
from gpytorch_compaware.utils.threads import OneThread, spread
from tests.inference.oracle import matern, points

pytestmark = pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="torch was built without OpenMP")


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    with ThreadPoolExecutor(1) as pool:
        counts = torch.get_num_threads(), pool.submit(torch.get_num_threads).result()
    torch.set_num_threads(before)
    assert counts == (3, 3), "the count was changed, here or for new threads"


@pytest.mark.parametrize(("entries", "threads"), [(100, 1), (10**6, 3)])
def test_only_a_small_job_is_kept_to_one_thread(entries, threads):
    with OneThread(entries):
        assert torch.get_num_threads() == threads


@torch.no_grad()
def test_each_call_gets_one_thread_and_results_keep_their_order():
    together = threading.Barrier(3, timeout=30)

    def call(item):
        together.wait()
        return item, torch.get_num_threads(), torch.is_grad_enabled()

    assert list(spread(call, range(6))) == [(item, 1, False) for item in range(6)]


@torch.no_grad()
def test_a_failure_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(spread(lambda item: 1 / item, range(5)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_threads_give_the_dense_product_and_matrix(mode):
    kernel, x, rhs = matern(), points(1500, 2), points(1500, 3)
    with mode():
        operator, dense = TiledKernelOperator.from_lazy(kernel(x)), kernel(x).to_dense()
        torch.testing.assert_close((operator @ rhs, operator.to_dense()), (dense @ rhs, dense))


def test_a_gpytorch_kernel_is_never_shared_between_threads():
    x = points(5, 2)
    assert freeze(RBFKernel() * RBFKernel()).tiling(x, x, True, 2).threaded
    assert not freeze(RBFKernel() * PiecewisePolynomialKernel()).tiling(x, x, True, 2).threaded
