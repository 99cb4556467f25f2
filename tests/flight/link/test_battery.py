import pytest

from compaware_flight.link import LinkConfig
from compaware_flight.link.battery import Battery


def test_a_counted_percentage_runs_down_from_what_the_voltage_showed_at_rest():
    battery = Battery(LinkConfig(), counted=True)
    battery.update(100, 4 * 3850, armed=False, now=0)
    battery.update(80, 4 * 3600, armed=True, now=100)
    assert battery.charge == pytest.approx(0.3)


@pytest.mark.parametrize("percent", [90, -1])
def test_a_voltage_that_stays_low_overrules_the_percentage_but_a_dip_does_not(percent):
    battery = Battery(LinkConfig(), counted=False)
    battery.update(percent, 16_400, armed=False, now=0)
    battery.update(percent, 13_000, armed=True, now=0.5)
    assert battery.charge > 0.8
    battery.update(percent, 13_000, armed=True, now=15)
    assert battery.charge < 0.05


@pytest.mark.parametrize(("volts", "cells"), [(4.1, [1]), (12.6, [3]), (13.6, [4]), (17.3, [4]), (21.0, [5, 6])])
def test_the_cells_are_guessed_from_the_voltage_with_any_doubt_kept(volts, cells):
    battery = Battery(LinkConfig(), counted=True)
    battery.update(100, round(volts * 1000), armed=False, now=0)
    assert battery.cells == cells
