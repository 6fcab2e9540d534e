"""Worker processes."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from runs import wait_for

from jaxqec._support.workers import Workers

PFAIL = "pfail --code surface-7x7 --decoder matching --rates 0.01 0 0 --shots"


def test_results_errors_and_deaths_come_back():
    workers = Workers(1, "was tested")
    try:
        assert workers.submit(print, "not an answer").result() is None
        with pytest.raises(ValueError, match="invalid literal"):
            workers.submit(int, "x").result()
        process = workers.submit(os.getpid).result()
        with pytest.raises(OSError, match=r"was tested died.*lack of memory"):
            workers.submit(os.kill, process, signal.SIGKILL).result()
    finally:
        workers.close()


def test_closing_stops_a_busy_worker():
    workers = Workers(1, "slept")
    process, sleeping = workers.submit(os.getpid).result(), workers.submit(time.sleep, 600)
    workers.close()
    assert sleeping.done() and not psutil.pid_exists(process)


@pytest.mark.slow
def test_they_need_neither_pgrep_nor_psutil(tmp_path):
    (tmp_path / "psutil.py").write_text("raise ImportError")
    command = [sys.executable, "-m", "jaxqec", *PFAIL.split(), "3e6"]
    slim = {"PATH": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, env=slim, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "3,000,000 shots" in done.stdout


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one core has no workers")
def test_ctrl_c_while_they_start_is_one_line():
    command = [sys.executable, "-m", "jaxqec", *PFAIL.split(), "1e9"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as run:
        try:
            wait_for(psutil.Process(run.pid).children)
            time.sleep(0.05)  # They are now importing.
            os.killpg(run.pid, signal.SIGINT)
            assert run.communicate(timeout=30)[1] == b"jaxqec: interrupted\n"
        finally:
            run.kill()
