"""Make docs/images/report.png: the top of the report of an overloaded vehicle's flight, as Chromium draws it."""

import io
import tempfile
from pathlib import Path

from PIL import Image

from compaware_flight.config import FlightConfig
from compaware_flight.files import override
from compaware_flight.mission import fly
from compaware_flight.reports import build_report
from tests.flight.reports.browser import Browser

FADING = {
    "controller.law": "indi",
    "reference.period": 6,
    "reference.duration": 40,
    "safety.min_battery": 0,
    "simulator.vehicle.thrust_to_weight": 1.62,
    "simulator.battery.endurance": 60,
    "simulator.parameters": {"MPC_THR_HOVER": 0.77},
}


def main() -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        fly(override(FlightConfig(), FADING), folder := Path(scratch) / "overloaded")
        browser = Browser(Path(scratch) / "profile")
        try:
            browser.open(build_report(folder), width=1150, height=1310)
            picture = Image.open(io.BytesIO(browser.screenshot()))
        finally:
            browser.close()
    picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        Path(__file__).parents[1] / "docs" / "images" / "report.png", optimize=True
    )


if __name__ == "__main__":
    main()
