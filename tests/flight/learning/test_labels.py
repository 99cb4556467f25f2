from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
import pytest

from compaware_flight.learning.labels import Labeller, Quantity
from tests.flight.learning.flights import AMPLITUDE, OFFSET, OMEGA, THRUST, TILT, impulse, samples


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
    assert len(labeller._times) <= 512


def test_one_lost_sample_costs_at_most_one_label():
    kept = [sample for i, sample in enumerate(samples(10, rate=10)) if i % 4 != 3]
    labels = labels_of(kept, Labeller(1.0, 10))
    assert len(labels) == 100 - 25
    assert all(before.end == after.start for before, after in pairwise(labels))
    for label in labels:
        expected = (impulse(label.end) - impulse(label.start)) / (label.end - label.start)
        np.testing.assert_allclose(label.force, expected, atol=1e-9)


def test_no_label_spans_an_interruption():
    labeller = Labeller(1.0, 10)
    labels_of(samples(1.04), labeller)
    labeller.interrupt()
    assert labels_of(samples(1, start=1.06), labeller)[0].start == 1.06


def test_the_mismatch_is_the_acceleration_that_the_accelerometer_did_not_feel():
    labeller, drift = Labeller(1.0, 10), np.array([0.2, 0.0, -0.1])
    for state, thrust in samples(1, rate=200):
        felt = TILT.inv().apply(OFFSET + AMPLITUDE * np.cos(OMEGA * state.time)) + np.array([0, 0, THRUST])
        labeller.observe(replace(state, velocity=state.velocity + drift * state.time, specific_force=felt), thrust)
    np.testing.assert_allclose(labeller.rates(np.array([[3, 1]]))[0, Quantity.MISMATCH], drift, atol=1e-3)
