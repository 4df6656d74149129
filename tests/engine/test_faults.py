"""Nothing is lost, and nothing changes, whatever goes wrong with the machines."""

import asyncio
import errno
import logging
import os
import signal
from collections import Counter

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed.batched import BatchedSend
from distributed.comm import CommClosedError
from typer.testing import CliRunner

from skatter import InputError, RunError
from skatter.cli.main import app, hide_dask_tracebacks
from skatter.engine.cluster import supervisor, task
from skatter.engine.stages import MOST_TILES, balanced_parts
from skatter.io import lock
from skatter.io.folder import Folder
from tests.cohorts import command
from tests.processes import Cluster, family, skatter_process, wait_for


def results(cohort):
    return (cohort / "run" / "results.tsv").read_bytes()


def status(cohort):
    return CliRunner().invoke(app, ["status", str(cohort / "run")]).stdout


def parts(cohort):
    return {path.name: path.stat().st_mtime_ns for path in (cohort / "run" / "parts").glob("0*")}


def midway(cohort):
    wait_for(lambda: (cohort / "paused").exists() and parts(cohort))


@pytest.mark.parametrize(("how", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 130)])
def test_a_stopped_scan_keeps_its_parts_and_resumes_the_same(cohort, scan, faults, unbroken, how, code):
    with skatter_process(
        cohort.arguments("run", "--workers", 2), cohort / "log", env=faults("pause:G2")
    ) as process:
        midway(cohort)
        workers = family(process)[1:]
        (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)  # Ctrl-C reaches the whole group
        assert process.wait(60) == code
        wait_for(lambda: not any(worker.is_running() and worker.status() != "zombie" for worker in workers))
    assert "Traceback" not in (cohort / "log").read_text()
    assert "interrupted" in status(cohort)
    kept = parts(cohort)
    scan(traits=None, out=cohort / "run")
    assert results(cohort) == unbroken
    assert kept.items() < parts(cohort).items()


def test_a_default_run_is_private_single_and_reads_each_model_once(cohort, faults, unbroken, scan):
    with skatter_process(
        cohort.arguments("run", "--workers", 2), cohort / "log", env=faults("pause:G3")
    ) as process:
        midway(cohort)
        listening = [
            c.laddr.ip for member in family(process) for c in member.net_connections() if c.status == "LISTEN"
        ]
        assert len(listening) >= 3
        assert set(listening) == {"127.0.0.1"}
        assert "running" in status(cohort)
        with pytest.raises(InputError, match="in use by another skatter run"):
            scan(out=cohort / "run", overwrite=True)
        (cohort / "go").touch()
        assert process.wait(120) == 0
    reads = Counter(line for line in (cohort / "reads").read_text().splitlines() if "null" in line)
    assert set(reads.values()) == {1}
    assert len({line.split()[1] for line in reads}) == 2
    assert results(cohort) == unbroken


def test_the_worker_in_the_commands_own_process_listens_on_loopback_too(client):
    assert {c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("fault", "setting", "mark"),
    [
        ("die", {}, "died"),
        ("hang", {"DASK_SKATTER__PATIENCE": "3"}, "hung"),
        ("freeze", {"DASK_SKATTER__PATIENCE": "3"}, "frozen"),
    ],
)
def test_a_worker_that_dies_or_hangs(cohort, faults, unbroken, fault, setting, mark):
    with skatter_process(
        cohort.arguments("run", "--workers", 2), cohort / "log", env=faults(f"{fault}:G1") | setting
    ) as process:
        assert process.wait(200) == 0
    assert (cohort / mark).exists()
    assert results(cohort) == unbroken


def test_a_gene_that_exhausts_memory_every_time_gets_a_status(cohort, faults, scan, monkeypatch):
    monkeypatch.setattr("skatter.engine.stages.LEAST_TILES", 2)
    with Cluster(cohort.folder, faults("exhaust:G1")) as cluster:
        cluster.add_worker("--memory-limit", "900MB")
        found = scan(client=None, scheduler=cluster.address)
    assert "exceeded 95% memory budget" in cluster.log.read_text()
    assert list(found.status) == ["ok"] * 3 + ["killed_worker"] * 3 + ["ok"] * 6
    pd.testing.assert_frame_equal(found[found.set != "G1"], scan().query("set != 'G1'"))


def test_a_write_to_a_lost_scheduler_shows_no_traceback(monkeypatch):
    class Lost:
        def closed(self):
            return False

        def abort(self):
            pass

        async def write(self, *_, **__):
            raise CommClosedError

    async def send():
        stream = BatchedSend(interval="1ms")
        stream.start(Lost())
        stream.send({"op": "heartbeat"})
        await stream.stopped.wait()

    shown = []
    logger = logging.getLogger("distributed.batched")
    monkeypatch.setattr(logger, "filters", [])
    monkeypatch.setattr(logger, "isEnabledFor", lambda level: True)
    monkeypatch.setattr(logger, "callHandlers", shown.append)
    asyncio.run(send())
    assert [bool(record.exc_info) for record in shown] == [True]
    hide_dask_tracebacks()
    asyncio.run(send())
    assert len(shown) == 1


def test_a_late_worker_then_a_lost_client_then_a_lost_scheduler(cohort, faults, unbroken):
    with Cluster(cohort.folder, faults("pause:G2")) as cluster:
        arguments = cohort.arguments("run", "--scheduler", cluster.address)
        with skatter_process(arguments, cohort / "log", env={"DASK_SKATTER__PATIENCE": "1"}):
            wait_for(lambda: "Waiting for workers" in (cohort / "log").read_text())
            cluster.add_worker()
            midway(cohort)
        with skatter_process(
            arguments, cohort / "log", env={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}
        ) as process:
            wait_for(lambda: cluster.log.read_text().count("Receive client connection") == 2)
            cluster.scheduler.kill()
            assert process.wait(120) == 1
    log = (cohort / "log").read_text()
    assert ("scheduler" in log.splitlines()[-1], "Resuming" in log, "Traceback" in log) == (True, True, False)
    assert command(*cohort.arguments()).returncode == 0
    assert results(cohort) == unbroken


@pytest.mark.parametrize("when", ["parts/.00002", ".results.tsv", "shared/"])
def test_a_full_disk(cohort, scan, unbroken, monkeypatch, when):
    def fsync(descriptor):
        if when in os.readlink(f"/proc/self/fd/{descriptor}"):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RunError, match=r"cannot write .*: No space left"):
        patch.setattr(os, "fsync", fsync)
        scan(traits=None, out=cohort / "run")
    assert not (cohort / "run" / "results.tsv").exists()
    scan(traits=None, out=cohort / "run")
    assert results(cohort) == unbroken


@pytest.mark.parametrize(
    "pattern", ["parts/00001.parquet", "shared/*-null-0.npy", "shared/*plan.arrow", "results.parquet"]
)
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:30] + b"\xff\xfe" + data[32:]]
)
def test_a_truncated_or_damaged_file_is_redone(cohort, scan, unbroken, pattern, damage):
    path = min((cohort / "unbroken").rename(cohort / "run").glob(pattern))
    path.write_bytes(damaged := damage(path.read_bytes()))
    scan(traits=None, out=cohort / "run")
    assert results(cohort) == unbroken
    assert path.read_bytes() != damaged


def test_a_version_mismatch_is_a_clear_error(scan, client, monkeypatch):
    monkeypatch.setattr(supervisor, "versions", lambda: task.versions() | {"skatter": "0.0.1"})
    with pytest.raises(
        RunError, match=r"version mismatch: a worker on .* has skatter .*the client has 0\.0\.1"
    ):
        scan(client=client)


def test_tasks_are_small_and_bounded_in_number(scan, client, monkeypatch):
    sizes, submit = [], client.map
    monkeypatch.setattr(supervisor, "SHORT_BATCH_SECONDS", 0)
    monkeypatch.setattr(
        client,
        "map",
        lambda run, tasks, **options: (sizes.extend(map(len, tasks)), submit(run, tasks, **options))[1],
    )
    scan(traits="qt,bt", client=client)
    assert 0 < max(sizes) < 2000
    bounds = balanced_parts(costs := np.random.default_rng(0).lognormal(0, 1, 1_000_000))
    assert len(bounds) - 1 == MOST_TILES
    assert np.percentile(np.add.reduceat(costs, bounds[:-1]), [1, 99]) == pytest.approx(
        costs.sum() / MOST_TILES, rel=0.2
    )


def test_a_lease_holds_off_a_second_run_until_its_owner_falls_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    folder = Folder(tmp_path)
    with lock._leased(folder):
        assert lock.is_locked(folder)
        with pytest.raises(InputError, match="in use"), lock._leased(folder):
            pass
    folder.write(lock.LEASE, b'{"machine": "elsewhere", "pid": 1, "token": "x", "time": 0}')
    with lock._leased(folder):
        assert b"elsewhere" not in folder.read(lock.LEASE)


def test_a_lease_guards_a_disk_whose_locks_are_local_to_a_node(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    with lock.locked(Folder(tmp_path)):
        monkeypatch.setattr(lock, "_machine", lambda: "another node")
        with pytest.raises(InputError, match="in use"), lock.locked(Folder(tmp_path)):
            pass


@pytest.mark.parametrize("number", [errno.EROFS, errno.EACCES])
def test_a_read_only_out_is_a_message(scan, cohort, monkeypatch, number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("skatter.io.folder.os.makedirs", refuse)
    with pytest.raises(InputError, match=f"cannot write .*run/.lock: {os.strerror(number)}"):
        scan(out=cohort / "run")
