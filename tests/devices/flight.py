"""The flight's learner, under Lightning."""

from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.online import OnlineLearner
from tests.devices.calls import within
from tests.flight.learning.flights import samples


@within(1e-4)
def call_learner(device):
    with OnlineLearner(LearnerConfig(device=str(device)), 1.0, lockstep=True) as learner:
        scores = [score for sample in samples(3.0, 1.0, noise=1e-3) if (score := learner.observe(*sample))]
        assert learner.failure is None, learner.failure
    yield [(score.mean, score.label_std) for score in scores]
