"""Worker processes."""

import json
import os
import signal
import subprocess
import sys
import tempfile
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


def test_a_banner_that_python_prints_is_passed_over(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', end='', flush=True); print('!')")
    workers = Workers(1, "was greeted", {"PYTHONPATH": str(tmp_path)})
    try:
        assert workers.submit(os.getpid).result(60) != os.getpid()
    finally:
        workers.close()


@pytest.mark.parametrize(
    ("name", "value"),
    [("executable", ""), ("executable", None), ("frozen", True), ("executable", "/bin/false")],
)
def test_without_a_python_to_start_the_work_stays_here(name, value, monkeypatch):
    monkeypatch.setattr(sys, name, value, raising=False)
    workers = Workers(2, "could not start")
    try:
        with pytest.warns(UserWarning, match="one core"):
            assert [workers.submit(os.getpid).result(60) for _ in range(3)] == [os.getpid()] * 3
    finally:
        workers.close()


def test_a_killed_worker_s_temporary_files_are_removed():
    workers = Workers(1, "made a folder")
    folder = workers.submit(tempfile.mkdtemp).result()
    assert os.path.isdir(folder)
    workers.close()
    assert not os.path.exists(folder)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one core has no workers")
def test_the_rate_so_far_is_printed_if_a_worker_is_killed():
    command = [sys.executable, "-m", "jaxqec", *PFAIL.split(), "1e9", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        try:
            children = psutil.Process(run.pid).children
            wait_for(lambda: any(sum(x.cpu_times()[:2]) > 3 for x in children()))
            children()[0].kill()
            out, err = run.communicate(timeout=60)
        finally:
            run.kill()
    row = json.loads(out)
    assert run.returncode == 2 and b"was killed" in err
    assert row["shots"] > 0 and "so far" in row["notes"][0]
