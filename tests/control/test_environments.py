import numpy as np
import pytest

gymnasium = pytest.importorskip("gymnasium")

from gymnasium.utils.env_checker import check_env  # noqa: E402

from compaware_control import Barrier, ControlAffineSystem, InputSet, OnlineSafetyFilter  # noqa: E402
from compaware_control.environments import SafetyWrapper  # noqa: E402

UPRIGHT = {"x_init": 0.05, "y_init": 0.05}
NOMINAL = ControlAffineSystem.from_numpy(lambda x: ([x[1], 10 * np.sin(x[0])], [0, 4]), 2, 1)  # truly 15 and 3


def wrapped(**options):
    upright = Barrier.from_numpy(lambda x: abs(x[0]) - 0.25, (3.0, 6.0), relative_degree=2)
    guard = OnlineSafetyFilter(NOMINAL, upright, period=0.05, limits=InputSet.box([-2], [2]), window=20)
    return SafetyWrapper(gymnasium.make("Pendulum-v1"), guard, lambda o: [np.arctan2(o[1], o[0]), o[2]], **options)


def episode(env, seed):
    env.reset(seed=seed, options=UPRIGHT)
    steps = [env.step(np.array([2.0 * (-1) ** (step // 30)])) for step in range(60)]
    return np.array([np.arctan2(step[0][1], step[0][0]) for step in steps]), steps[-1][4]["safety"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_wrapper_passes_check_env():
    check_env(wrapped(), skip_render_check=True)


def test_the_pendulum_stays_up_and_only_a_repeated_seed_undoes_learning():
    env = wrapped()
    (first, _), (second, safety), (again, _) = (episode(env, seed) for seed in (0, 1, 1))
    assert abs(first).max() < 0.25 and 0.2 < abs(second).max() < 0.25 and (second == again).all()
    assert env.guard.summary()["calls"] == 120
    assert safety["intervened"] and safety["held"] and safety["action"] > -2 and safety["margin"].shape == (1,)


def test_a_filter_that_does_not_match_the_environment_is_noticed():
    roomy = Barrier.from_numpy(lambda x: x[0] - 9, 1.0, relative_degree=2)
    guard = OnlineSafetyFilter(NOMINAL, roomy, period=0.01)  # and it has no limits
    with pytest.warns(UserWarning, match=r"dt is 0\.05"):
        env = SafetyWrapper(gymnasium.make("Pendulum-v1"), guard, lambda o: [0.0, 0.0])
    env.reset(seed=0)
    safety = env.step(np.array([2.2]))[4]["safety"]
    assert safety["action"] == 2 and safety["intervened"] and not guard.last.intervened
