import numpy as np
import pytest
from pymavlink.DFReader import DFReader_binary
from pyulog.ulog2csv import convert_ulog2csv

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config
from compaware_flight.geometry import body_z
from compaware_flight.logs import LogConfig, read_log
from compaware_flight.logs.px4 import FIELDS

MASSES = {"payload": 0.032, "nano": 0.027, "x8": 1.92}


def test_flights_that_are_airborne_throughout_stay_whole(data):
    paths = sorted((data / "flights").glob("*.csv"))
    assert paths
    for path in paths:
        log = read_log(path, LogConfig(), MASSES[path.stem.split("_")[0]])
        np.testing.assert_array_equal(log.tracks[0].time, np.loadtxt(path, delimiter=",", skiprows=1, usecols=0))
        assert all("gap" in note for note in log.notes)


def test_the_nanobench_preset_agrees_with_the_converted_flight(data):
    config = load_config(FlightConfig, "logs/nanobench")
    (raw,) = read_log(data / "logs/B3_figure8_fast_rep2.csv", config.log, config.mass).tracks
    (converted,) = read_log(data / "flights/nano_figure8.csv", LogConfig(), config.mass).tracks
    start = np.linalg.norm(raw.position - converted.position[0], axis=1).argmin()
    for name in ("position", "velocity", "attitude", "thrust"):
        np.testing.assert_allclose(vars(raw)[name][start:][: len(converted.time)], vars(converted)[name], atol=1e-5)
    assert raw.position[:, 2].min() > 0.15  # it stands at 0.055 m, and bounces to 0.18 m
    assert np.abs(np.diff(raw.velocity[:, 2])).max() < 0.1


def test_an_old_ardupilot_log_is_read_as_pymavlink_reads_it_and_ends_before_the_crash(data):
    path = data / "logs/log171.bin"
    (track,) = read_log(path, LogConfig(), 1.0).tracks
    reader = DFReader_binary(str(path))
    down = {m.TimeMS: m.VD for m in iter(lambda: reader.recv_match(type="EKF1"), None)}
    np.testing.assert_array_equal(track.velocity[:, 2], [-down[round(1e3 * time)] for time in track.time])
    assert 84 < track.time[0] < 91
    assert 237 < track.time[-1] < 238.5


def test_the_fitted_hover_throttle_is_what_px4_itself_estimated(data):
    log = read_log(data / "logs/sample_px4_events.ulg", LogConfig(), 1.0)
    assert "A throttle of 0.49" in log.notes[-1]


@pytest.mark.parametrize("name", ["quiver_77.bin", "quiver_90.bin", "px4_gps_interference.ulg"])
def test_thrust_holds_the_weight_over_a_whole_real_flight(data, name):
    tracks = read_log(data / "onboard" / name, LogConfig(), 1.0).tracks
    lift = np.concatenate([track.thrust * body_z(track.attitude)[:, 2] for track in tracks])
    assert lift.mean() == pytest.approx(9.81, rel=0.02)


def test_the_folder_of_ulog2csv_reads_like_its_log(data, tmp_path):
    path = data / "logs/sample_px4_events.ulg"
    convert_ulog2csv(str(path), ",".join(FIELDS.keys() - {"sensor_combined"}), str(tmp_path), ",", None, None)
    log, exported = (read_log(each, LogConfig(), 1.0) for each in (path, tmp_path))
    assert (log.excluded, log.modes) == (exported.excluded, exported.modes)
    for name in ("time", "velocity", "attitude", "thrust"):
        np.testing.assert_allclose(vars(exported.tracks[0])[name], vars(log.tracks[0])[name], atol=1e-5)
    with pytest.raises(InputError, match="give their folder"):
        read_log(tmp_path / "sample_px4_events_vehicle_attitude_0.csv", LogConfig(), 1.0)


def test_a_log_without_a_velocity_estimate_is_refused_for_that(data):
    with pytest.raises(InputError, match="velocity estimate as invalid"):
        read_log(data / "logs/sample_log_small.ulg", LogConfig(), 1.0)


def test_slow_telemetry_with_a_reboot_yields_its_five_flights_and_its_rate(data):
    log = read_log(data / "logs/flight.tlog", LogConfig(), 1.0)
    assert sum(each.reason == "lift-off" for each in log.excluded) == 5
    assert 2.5 < log.rate < 3
