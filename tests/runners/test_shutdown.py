"""A command that ends, or is stopped by a signal, leaves no file and no process."""

import os
import signal
import subprocess
import sys
import tempfile

import pytest

from tests.cli.running import parquet, run

# A command that has a scratch file, a partial output and a worker started as Beam starts one, and then gets a signal.
# The worker holds standard output open, so the test would not return while it lived.
COMMAND = """
import os, signal, subprocess, sys, tempfile, threading, time, types
from gk_beam.cli import main
from gk_beam.files import storage

class Finalizer:
    def __del__(self):
        os.kill(os.getpid(), int(sys.argv[1]))
        time.sleep(0.01)

def command(argv):
    sys.modules["gk_beam.runners.beam_internals"] = types.SimpleNamespace(WORKER_MODULE="stand_in" + "_worker")
    worker = subprocess.Popen(f"{sys.executable} -c 'import time; time.sleep(90)' stand_in" + "_worker; :", shell=True)
    tempfile.mkdtemp()
    with storage.atomic_write("kept.csv"):
        try:
            if sys.argv[1] == "15":
                Finalizer()  # Python discards the first interrupt
            else:  # the system gives the signal to another thread
                threading.Timer(0.05, signal.raise_signal, [int(sys.argv[1])]).start()
            time.sleep(90)
        finally:
            os.kill(os.getpid(), 15)  # as `timeout` sends a second
            worker.wait()
            print("cleaned up")

main._run_command = command
sys.exit(main.main())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="workers are found in /proc")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_a_signal_leaves_nothing_behind(tmp_path, number):
    result = subprocess.run(
        [sys.executable, "-c", f"import signal; signal.signal({number:d}, signal.SIG_DFL)\n{COMMAND}", f"{number:d}"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert (result.returncode, result.stdout, result.stderr) == (128 + number, "cleaned up\n", "gk-beam: interrupted\n")
    assert not list(tmp_path.iterdir())


def test_a_pipeline_leaves_no_folder_of_beams(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert run("stats", parquet(tmp_path / "a.parquet", x=[1.0, 2.0]), "--sigma", 1).status == 0
    assert not list(tmp_path.glob("beam-*"))
