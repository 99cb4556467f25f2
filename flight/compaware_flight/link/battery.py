"""The charge left, from the autopilot's percentage and from the voltage."""

import math

from compaware_flight.link.config import LinkConfig

_USUAL_CELLS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14)
_OVERCHARGE = 0.2  # V a cell above full that a pack may show, as high-voltage cells do
_SAG = 0.25  # V a cell that a flight's load is taken to cost
_SMOOTHING = 3.0  # s, so that a burst of throttle is not taken for an empty pack
_LEAST_VOLTAGE = 2.5  # V, under which no pack is connected


class Battery:
    """Takes the lowest charge that the reports support. Charge is taken as linear in a cell's voltage at rest.

    ArduCopter reports 100 % at every power-on, less what has been drawn since. So where the percentage is only counted,
    it is lowered by as much as it overstated the voltage before arming. On any autopilot, the voltage under load is an
    upper limit too.

    Args:
        config: Gives the number of cells and their voltages.
        counted: Whether the autopilot's percentage ignores the voltage.

    Attributes:
        charge: From 0 to 1, or None if neither is reported.
        voltage: Of the pack, smoothed in flight, in V.
        known_cells: The number of cells, if the config or the autopilot gives it.
        cells: The numbers of cells that fit the voltage. The first is used.
    """

    def __init__(self, config: LinkConfig, counted: bool) -> None:
        self.charge: float | None = None
        self.voltage: float | None = None
        self.known_cells = config.battery_cells
        self.cells: list[int] = []
        self._empty, self._full = config.cell_voltages
        self._counted = counted
        self._overstated = 0.0
        self._time = -math.inf

    def update(self, percent: int, millivolts: int, armed: bool, now: float) -> None:
        """Take in the battery fields of a SYS_STATUS, in which -1 and 65535 mean unknown.

        Args:
            percent: `battery_remaining`.
            millivolts: `voltage_battery`.
            armed: Whether the pack is under load.
            now: The time on the link's clock, in s.
        """
        reported, voltage = percent / 100 if percent >= 0 else None, millivolts / 1000
        interval, self._time = now - self._time, now
        if millivolts == 65_535 or voltage < _LEAST_VOLTAGE:
            self.charge, self.voltage = None if reported is None else max(reported - self._overstated, 0.0), None
            return
        if armed and self.voltage is not None:
            voltage += (self.voltage - voltage) * math.exp(-interval / _SMOOTHING)
        if not (armed and self.cells):
            self.cells = [self.known_cells] if self.known_cells else self._guess_cells(voltage)
        self.voltage, cell = voltage, voltage / self.cells[0]
        if not armed and self._counted and reported is not None:
            self._overstated = max(reported - self._share(cell), 0.0)
        if reported is None:
            self.charge = self._share(cell + _SAG * armed)
        else:
            self.charge = max(min(reported - self._overstated, self._share(cell + _SAG)), 0.0)

    def _share(self, cell: float) -> float:
        return min(max((cell - self._empty) / (self._full - self._empty), 0.0), 1.0)

    def _guess_cells(self, voltage: float) -> list[int]:
        enough = [cells for cells in _USUAL_CELLS if voltage / cells <= self._full + _OVERCHARGE] or [_USUAL_CELLS[-1]]
        return [enough[0], *(cells for cells in enough[1:] if voltage / cells >= self._empty)]
