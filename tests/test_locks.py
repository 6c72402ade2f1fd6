"""What a lock on a folder promises."""

import errno
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers import ROOT
from torch_robust._utils.files import locked, reserved

fcntl = pytest.importorskip("fcntl")

RUN_WITH_A_WORKER = """
import os, pathlib, sys
from torch_robust._utils.files import reserved

with reserved(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:
        print("forked", flush=True)
        print(sys.stdin.read(), flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.slow
def test_a_worker_that_outlives_a_killed_run_reserves_nothing(tmp_path):
    command = [sys.executable, "-c", RUN_WITH_A_WORKER, tmp_path]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        assert run.stdout.readline() == "forked\n"
        with pytest.raises(ValueError, match="another run is writing to"), reserved(tmp_path):
            pass
        run.kill()
        assert run.wait() == -signal.SIGKILL
        with reserved(tmp_path):
            assert run.communicate("alive")[0] == "alive\n"


def test_a_run_that_writes_nothing_leaves_no_folder(tmp_path):
    with reserved(tmp_path / "out"):
        assert (tmp_path / "out").is_dir()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks_works_even_after_a_killed_run(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / ".lock").touch()
    with reserved(tmp_path):
        (tmp_path / "result").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_a_lock_that_cannot_be_opened_stops_the_run(tmp_path):
    (tmp_path / ".lock").mkdir()
    with pytest.raises(OSError, match=r"\.lock"), reserved(tmp_path):
        pass


def test_those_who_wait_take_turns_though_each_removes_the_file(tmp_path):
    inside = []

    def company(index):
        with locked(tmp_path / ".lock", wait=True):
            inside.append(index)
            time.sleep(0.002)
            others = len(inside) - 1
            inside.remove(index)
        return others

    with ThreadPoolExecutor(4) as threads:
        assert not any(threads.map(company, range(40)))
    assert not list(tmp_path.iterdir())
