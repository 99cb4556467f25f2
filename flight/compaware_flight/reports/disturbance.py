"""What the reports of flights and replays share: the clock, and each label against the forecast made before it."""

from datetime import datetime, timezone

from compaware_flight.reports.plot import BLUE, INK, Panel, Plot, Series, Timeline, with_gaps
from compaware_flight.state import GRAVITY, Array

_UNIX_TIMES = (1e9, 1e10)  # s: the years 2001 to 2286, which no clock that starts at boot reaches


def force_unit(mass: float | None) -> tuple[float, str]:
    """Return the factor from N to a page's unit of force, and its name: a share of the weight, given a mass in kg."""
    return (100 / (mass * GRAVITY), "% of weight") if mass else (1.0, "N")


def rounded(value: float) -> str:
    """Return a positive figure with two digits, or more before the point: "0.035" for 0.0347, "123" for 123.4."""
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"


def clock_note(origin: float, event: str, clock: str) -> str:
    """Return the sentence that ties a page's clock, which starts at an event, to the clock of its files, in s.

    Args:
        origin: The time of the event on that clock.
        event: What happens at time zero.
        clock: The name of that clock.
    """
    date = ""
    if _UNIX_TIMES[0] < origin < _UNIX_TIMES[1]:
        date = datetime.fromtimestamp(origin, timezone.utc).strftime(" (%Y-%m-%d %H:%M:%S UTC)")
    return f"All times count from {event}, which is at {origin:.3f} s on {clock}{date}."


def disturbance_plot(
    timeline: Timeline,
    time: Array,
    forces: tuple[Array, Array, Array],
    unit: tuple[float, str],
    band: str,
    columns: int,
) -> Plot:
    """Return the plot of the measured and the predicted disturbance.

    Args:
        timeline: The page's.
        time: `n`, in s.
        forces: The labels, their forecasts and the half-widths of the band, each `n × 3`, in N.
        unit: From `force_unit`.
        band: What the band is, for the legend.
        columns: How many columns of the page to fill.
    """
    time, label, mean, margin = with_gaps(time, *(unit[0] * each for each in forces))
    panels = [
        Panel(
            f"{name} ({unit[1]})",
            [
                Series("measured", INK, time, label[:, i], "dots"),
                Series("predicted", BLUE, time, mean[:, i]),
                Series(band, BLUE, time, mean[:, i], "band", margin[:, i]),
            ],
        )
        for i, name in enumerate("xyz")
    ]
    caption = (
        "The force that thrust and gravity do not explain, against the forecast made before it was measured. "
        "A triangle is a label beyond the axis."
    )
    return Plot("Disturbance", caption, panels, timeline, height=420, columns=columns)
