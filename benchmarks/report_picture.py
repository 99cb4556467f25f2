"""Make docs/images/replay.png: the top of the report of a public log, as Chromium draws it."""

import io
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.harness import DATA
from compaware_flight.config import FlightConfig
from compaware_flight.replay import replay
from compaware_flight.reports import build_report
from tests.flight.reports.browser import Browser


def main() -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder, _ = replay(DATA / "onboard" / "px4_ekf_failure.ulg", FlightConfig(mass=1.5), Path(scratch) / "ekf")
        browser = Browser(Path(scratch) / "profile")
        try:
            browser.open(build_report(folder), width=1150, height=1190)
            picture = Image.open(io.BytesIO(browser.screenshot()))
        finally:
            browser.close()
    picture.convert("RGB").quantize(64).save(
        Path(__file__).parents[1] / "docs" / "images" / "replay.png", optimize=True
    )


if __name__ == "__main__":
    main()
