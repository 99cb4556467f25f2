import random

import pytest
from pymavlink import mavutil

from compaware_flight.link.wire import Decoder, Encoder, mavlink
from tests.flight.link.rig import IDLE, rig


def position(index):
    return mavlink.MAVLink_local_position_ned_message(index, 1, 2, 3, 4, 5, 6)


@pytest.mark.parametrize("seed", range(5))
def test_no_frame_is_lost_to_noise_or_to_where_the_stream_is_cut(seed):
    noise, frames = random.Random(seed), []
    encoder = Encoder(1, 1, frames.append)
    for index in range(300):
        encoder.send(position(index))
    junk = [b"", b"\xfd", b"\xfe", b"\xfd\xff\x00", frames[0][:15], b"\xfe\x09\x00\x01\x01\x00"]
    stream = b"".join(noise.randbytes(noise.randrange(30)) + noise.choice(junk) + frame for frame in frames)
    stream += bytes(300)
    decoder, found = Decoder(), []
    while stream:
        size = noise.randrange(1, 80)
        found += decoder.feed(stream[:size])
        stream = stream[size:]
    assert [message.time_boot_ms for message in found] == list(range(300))


def test_version_1_and_signed_frames_are_read():
    signer = mavlink.MAVLink(None)
    signer.signing.secret_key, signer.signing.sign_outgoing = bytes(32), True
    stream = position(1).pack(mavlink.MAVLink(None), force_mavlink1=True) + position(2).pack(signer)
    assert [message.time_boot_ms for message in Decoder().feed(stream)] == [1, 2]


def test_a_frame_with_one_wrong_bit_is_dropped():
    frame = bytearray(position(1).pack(mavlink.MAVLink(None)))
    frame[14] ^= 1
    assert Decoder().feed(bytes(frame)) == []


def test_we_speak_version_2_and_pymavlink_reads_our_log(tmp_path, monkeypatch):
    monkeypatch.setenv("MAVLINK20", "1")  # its reader sets this, and we must not need it
    with rig() as vehicle:
        vehicle.hold(1, IDLE)
    assert {message.get_msgbuf()[0] for message in vehicle.messages()} == {0xFD}
    path = tmp_path / "flight.tlog"
    path.write_bytes(b"".join(vehicle.records))
    log = mavutil.mavlink_connection(str(path), dialect="all")
    messages = list(iter(log.recv_msg, None))
    log.close()
    assert [m.get_type() for m in messages].count("SET_ATTITUDE_TARGET") == 50
    assert len(messages) == len(vehicle.records)
    assert messages[-1]._timestamp - messages[0]._timestamp == pytest.approx(vehicle.telemetry.time)
