import subprocess
import sys

from compaware_flight.runs import append


def run(script, path):
    prelude = "import sys, pathlib, time\nfrom compaware_flight.runs import AppendWriter\n"
    script = prelude + "writer = AppendWriter(path := pathlib.Path(sys.argv[1]))\n" + script
    return subprocess.run([sys.executable, "-c", script, str(path)], capture_output=True, text=True, timeout=120)


def test_a_killed_process_keeps_all_but_the_last_second(tmp_path):
    result = run("import os; writer.write(b'kept'); time.sleep(1); os.kill(os.getpid(), 9)", tmp_path / "file")
    assert result.returncode == -9
    assert (tmp_path / "file").read_bytes() == b"kept"


def test_records_wait_whole_for_room_on_the_disk(tmp_path):
    script = """
import resource
soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (10, hard))
writer.write(b"123456,")
while not path.stat().st_size: time.sleep(0.05)
writer.write(b"abcdef,")
while writer.error is None: time.sleep(0.05)
resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
writer.write(b"end")
writer.close()
print(writer.error)
"""
    assert run(script, tmp_path / "file").stdout == "None\n"
    assert (tmp_path / "file").read_bytes() == b"123456,abcdef,end"


def test_the_backlog_is_bounded_and_the_loss_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(append, "BACKLOG_LIMIT", 10)
    monkeypatch.setattr(append, "FLUSH_PERIOD", 1000)
    with append.AppendWriter(tmp_path / "file") as writer:
        for _ in range(100):
            writer.write(b"1234")
    assert (tmp_path / "file").read_bytes() == b"1234" * 3
    assert "dropped" in str(writer.error)
