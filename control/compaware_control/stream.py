"""Learned dynamics that follow measurements as they arrive."""

from torch import Tensor

from compaware_control.bounds import CalibratedBound
from compaware_control.dynamics import LearnedDynamics
from compaware_control.learning import DynamicsPrior
from compaware_control.prediction import Sigma, predict
from compaware_control.system import Samples
from gpytorch_compaware import StreamingGP
from gpytorch_compaware.streaming.retention import Forget


class DynamicsStream:
    """Dynamics learned from a bounded set of samples: the newest, or those that say most.

    A `CalibratedBound` is updated with each sample's error before the sample is learned.

    Args:
        prior: The assumptions.
        window: The most samples kept.
        rank: How many actions (weighted sums of the samples) are kept by a compression, as for `StreamingGP`.
        forget: Which sample a full window drops: the `"oldest"`, or the most `"redundant"`, so that a robot at rest
            keeps what it knew. Neither rule reads a label, so an `RKHSBound` holds under both.
        half_life: Lets `"redundant"` follow dynamics that drift, as for `StreamingGP`.

    Attributes:
        gp: The underlying stream. Spare time can go to its `refine`.
        bound: The present error bound.
    """

    def __init__(
        self,
        prior: DynamicsPrior,
        window: int,
        rank: int = 64,
        forget: Forget = "oldest",
        half_life: float | None = None,
    ) -> None:
        self.prior, self.bound = prior, prior.bound
        self.gp = StreamingGP(
            prior.kernel, noise=prior.noise, window=window, rank=rank, forget=forget, half_life=half_life
        )
        self._baseline = prior.nominal.fingerprint(prior.nominal.probes())

    def update(self, samples: Samples) -> LearnedDynamics:
        """Learn from new samples.

        Args:
            samples: Any number of them, the newest last.

        Returns:
            A snapshot, which later updates do not change.
        """
        rows, errors = self.prior.residuals(samples)
        bound = self.bound
        if isinstance(bound, CalibratedBound) and len(self.gp):
            bound = calibrated(bound, self.gp, rows, errors, self.prior.sigma)
        self.gp.update(rows, errors)
        self.bound = bound
        return self.prior.dynamics(self.gp.posterior(), bound, self._baseline)


def calibrated(
    bound: CalibratedBound, gp: StreamingGP, rows: Tensor, errors: Tensor, sigma: Sigma = "combined"
) -> CalibratedBound:
    """Return a bound after scoring it on `outputs × count` errors at `count × d` rows, which a stream has not seen."""
    if sigma == "combined":  # which needs no snapshot
        mean, variance = gp.predict(rows)
    else:
        mean, std = predict(gp.posterior(), rows, sigma)
        variance = std.square()
    spread = (variance + gp.noise.unsqueeze(-1)).sqrt()
    for misses, stds in zip((errors - mean).mT.tolist(), spread.mT.tolist(), strict=True):
        bound = bound.updated(misses, stds)
    return bound
