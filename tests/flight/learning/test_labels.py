from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
import pytest

from compaware_flight.learning.labels import Labeller
from tests.flight.learning.flights import THRUST, TILT, impulse, samples


def labels_of(flight, labeller):
    return [label for sample in flight if (label := labeller.observe(*sample))]


@pytest.mark.parametrize("rate", [9.6, 10, 50, 250])
def test_a_label_is_the_mean_disturbance_of_its_interval(rate):
    labels = labels_of(samples(5, mass=2.0, rate=rate), Labeller(2.0, 10))
    assert 48 <= len(labels) <= 50
    assert all(before.end == after.start for before, after in pairwise(labels))
    for label in labels:
        expected = 2.0 * (impulse(label.end) - impulse(label.start)) / (label.end - label.start)
        np.testing.assert_allclose(label.force, expected, atol=1e-9)
        np.testing.assert_allclose(label.thrust, TILT.apply([0, 0, 2.0 * THRUST]))


def test_no_label_spans_a_gap():
    labeller = Labeller(1.0, 10)
    labels = labels_of(chain(samples(1.04), samples(1, start=1.3)), labeller)
    assert len(labels) == 20
    assert labeller.count == 10
    assert not any(label.start < 1.2 < label.end for label in labels)


def test_repeated_and_non_finite_states_are_ignored():
    def spoiled():
        for state, thrust in samples(1):
            yield replace(state, velocity=np.full(3, np.nan)), thrust
            yield state, thrust
            yield replace(state, velocity=state.velocity + 5), thrust

    forces = [[label.force for label in labels_of(flight, Labeller(1.0, 10))] for flight in (spoiled(), samples(1))]
    np.testing.assert_array_equal(*forces)


def test_the_past_is_remembered_in_bounded_memory():
    labeller = Labeller(1.0, 10)
    labels_of(samples(100), labeller)
    disturbance = labeller.rates(np.array([[20, 0], [4, 3]]))[:, 0]
    np.testing.assert_allclose(disturbance, [(impulse(100) - impulse(98)) / 2, (impulse(99.7) - impulse(99.6)) / 0.1])
    assert len(labeller._times) <= 256
