"""GPyTorch models whose predictions count unfinished computation as uncertainty.

`computation_aware_gp`, `mixin` and `conversion` are the three ways to get such a model, and `budgeted` holds its
settings. A prediction goes through these modules, in this order:

| Module | Job |
|---|---|
| `cache` | Decides whether the last solve, which `strategy` keeps, still holds, by the checks in `snapshot` |
| `prior` | Calls `forward` on the data and the test points, in pieces (`forward`) if it must |
| `observations` | Turns the prior, the likelihood and the targets into a linear system |
| `solutions` | Solves that system under the budget, and returns the one object that predicts |
| `prediction` | The algebra at the test points. At many, the covariance stays lazy (`posterior_covariance`) |

`botorch_paths` gives BoTorch's pathwise samples the same solve.
"""

from gpytorch_compaware.models.computation_aware_gp import ComputationAwareGP
from gpytorch_compaware.models.conversion import make_computation_aware
from gpytorch_compaware.models.mixin import ComputationAwareMixin

__all__ = ["ComputationAwareGP", "ComputationAwareMixin", "make_computation_aware"]
