"""Locks on file systems whose `flock` is missing, or holds only within a node."""

import errno
import fcntl
import logging
import multiprocessing
import os
import signal
import socket
import threading
import time

import pytest

from shdprep.execution import locks
from shdprep.execution.locks import lock_for

FAULTS = {"ENOSYS": errno.ENOSYS, "ENOLCK": errno.ENOLCK, "524": 524, "node_local": 0}


@pytest.fixture(params=FAULTS.values(), ids=FAULTS)
def no_flock(request, monkeypatch):
    def flock(*_):
        if request.param:
            raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture(autouse=True)
def messages(monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.5)
    monkeypatch.setattr(locks, "QUIET_SECONDS", 0.1)
    found, handler = [], logging.Handler(logging.INFO)
    handler.emit = lambda record: found.append(record.getMessage())
    monkeypatch.setattr(locks, "LOG", logging.Logger("locks"))
    locks.LOG.addHandler(handler)
    return found


def on_another_node(path, while_held):
    def hold():
        socket.gethostname = lambda: "node17"
        with lock_for(path):
            held.set()
            while_held()

    context = multiprocessing.get_context("fork")
    held, holder = context.Event(), context.Process(target=hold)
    holder.start()
    assert held.wait(60)
    return holder


def entering(path, look=lambda: True):
    """What `look` sees once the lock is ours, or nothing if it never is."""

    def enter():
        with lock_for(path):
            seen.append(look())

    seen, thread = [], threading.Thread(target=enter, daemon=True)
    thread.start()
    thread.join(60)
    return seen


def test_the_lock_of_a_job_killed_on_another_node_expires(no_flock, messages, tmp_path):
    holder = on_another_node(tmp_path / "scan", lambda: time.sleep(60))
    holder.kill()
    holder.join()
    assert entering(tmp_path / "scan") == [True]
    assert f"Waiting for process {holder.pid} on node17" in messages[0]
    assert str(tmp_path) in messages[0]


def test_a_living_holder_keeps_its_turn_past_the_lease(no_flock, tmp_path):
    def work():
        time.sleep(2 * locks.LEASE_SECONDS)
        (tmp_path / "done").touch()

    holder = on_another_node(tmp_path / "scan", work)
    assert entering(tmp_path / "scan", (tmp_path / "done").exists) == [True]
    holder.join()


def test_with_flock_a_suspended_holder_keeps_its_turn_and_the_wait_is_logged(messages, tmp_path):
    def work():
        time.sleep(0.5)
        (tmp_path / "done").touch()

    holder = on_another_node(tmp_path / "scan", work)
    os.kill(holder.pid, signal.SIGSTOP)
    threading.Timer(2 * locks.LEASE_SECONDS, os.kill, (holder.pid, signal.SIGCONT)).start()
    assert entering(tmp_path / "scan", (tmp_path / "done").exists) == [True]
    assert "Waiting for" in messages[0]
    holder.join()


@pytest.mark.parametrize("umask", [0o022, 0o002, 0])
def test_what_release_0_2_left_is_no_obstacle(no_flock, messages, tmp_path, umask):
    (tmp_path / ".scan.lock").write_text("4242\nnode17\n")
    before = os.umask(umask)
    try:
        assert entering(tmp_path / "scan") == entering(tmp_path / "scan") == [True]
    finally:
        os.umask(before)
    assert messages == []


def test_a_failing_disk_is_not_taken_for_a_missing_flock(monkeypatch, tmp_path):
    def flock(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.raises(OSError, match="Input/output"), lock_for(tmp_path / "scan"):
        pass
