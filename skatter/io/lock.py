"""One live writer to a folder. A killed writer's lock is no obstacle."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TypedDict, cast

from skatter.errors import InputError, RunError
from skatter.io.folder import Folder

LOCK, LEASE = ".lock", ".lease"
BEAT_SECONDS, STALE_BEATS = 2.0, 10
LONG_DEAD_SECONDS = 24 * 3600


class Lease(TypedDict):
    """The contents of a folder's .lease: who writes there, and when they last said so."""

    machine: str
    pid: int
    token: str
    time: float


def _busy(folder: Folder) -> InputError:
    return InputError(
        f"{folder} is in use by another skatter run; wait for it, stop it, or choose another --out"
    )


@contextmanager
def _kernel_lock(folder: Folder) -> Iterator[bool]:
    """Hold the kernel's lock on the folder. Yields False if its file system has no such locks."""
    import fcntl

    with folder.open_for_locking(LOCK) as file:
        is_held = False
        for patience in (0.2, 0):  # `is_locked` holds the lock for an instant
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_held = True
                break
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    break
                if not patience:
                    raise _busy(folder) from None
                time.sleep(patience)
        yield is_held


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """Be the folder's only writer, or raise InputError.

    This holds a lease that a thread keeps renewing, and on a disk the kernel's lock too. That lock alone
    would not do: some Lustre and NFS mounts keep it to one node.
    """
    with nullcontext(False) if folder.remote else _kernel_lock(folder) as is_held, _leased(folder, is_held):
        yield


def is_locked(folder: Folder) -> bool:
    """Whether a live run is writing to the folder."""
    if not folder.remote and folder.exists(LOCK):
        import fcntl

        with open(folder.path(LOCK)) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    return True
    lease = _read_lease(folder)
    if not lease or _known_dead(lease):
        return False
    return time.time() - lease["time"] < BEAT_SECONDS * STALE_BEATS


def _read_lease(folder: Folder) -> Lease | None:
    try:
        return cast(Lease, json.loads(folder.read(LEASE))) or None
    except (FileNotFoundError, ValueError):
        return None


def _machine() -> str:
    """A name for this machine. Containers may share a host name but not their process numbers."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{socket.gethostname()} {namespace}"


def _known_dead(lease: Lease) -> bool:
    """Whether the lease's owner ran on this machine, and has ended."""
    import psutil

    try:
        return bool(
            lease["machine"] == _machine() and psutil.Process(lease["pid"]).status() == psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return True


def _wait_out(folder: Folder, held: Lease) -> None:
    """Wait until another's lease is stale, or raise InputError if it is renewed.

    It watches for a renewal and does not compare times, since clocks may disagree by minutes.
    """
    if time.time() - held["time"] < LONG_DEAD_SECONDS:
        for _ in range(STALE_BEATS):
            time.sleep(BEAT_SECONDS)
            if not (now := _read_lease(folder)):
                break
            if now != held:
                raise _busy(folder)


def _claim(folder: Folder, lease: bytes) -> bool:
    """Create the lease on a disk, unless there is one. That is atomic on NFS and Lustre too."""
    try:
        with open(folder.path(LEASE), "xb") as file:
            file.write(lease)
    except OSError:
        return False
    return True


@contextmanager
def _leased(folder: Folder, alone_on_machine: bool = False) -> Iterator[None]:
    """Take the folder's lease, and renew it until the block ends."""
    mine = {"machine": _machine(), "pid": os.getpid(), "token": uuid.uuid4().hex}
    stop = threading.Event()

    def lease() -> bytes:
        return json.dumps({**mine, "time": time.time()}).encode()

    def keep_renewing() -> None:
        while not stop.wait(BEAT_SECONDS):
            # The run's own writes will report an outage, and its tidying may sweep up a half-written lease.
            with suppress(RunError, InputError, FileNotFoundError):
                folder.write(LEASE, lease())

    if folder.remote or not _claim(folder, lease()):
        if not folder.remote and not _read_lease(folder):
            time.sleep(BEAT_SECONDS / 4)  # its owner may be writing it still
        held = _read_lease(folder)
        if held and not (_known_dead(held) or (alone_on_machine and held["machine"] == mine["machine"])):
            _wait_out(folder, held)
        folder.write(LEASE, lease())
        time.sleep(BEAT_SECONDS / 4)  # of two runs that start together, the later write wins
        if not (held := _read_lease(folder)) or held.get("token") != mine["token"]:
            raise _busy(folder)
    thread = threading.Thread(target=keep_renewing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        with suppress(RunError, InputError):
            folder.remove(LEASE)
