"""Scan on workers that are separate hosts behind a slow link, cut some off, and compare with one process.

The scheduler, the command and each worker have a network namespace of their own, with no route out. One
more namespace has two bridges: one for the workers, and one for the other two. A relay carries every frame
between the bridges, late. It stands in for `tc netem`, which not every kernel has.

A worker that is cut off still has the disk, so it goes on with its task and writes what it finds.
This needs root, and iproute2.
"""

import argparse
import fcntl
import os
import queue
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
SIDES, PORT, LONGEST_WAIT = ("near", "far"), 8786, 900
SCAN = "scan store --pheno pheno.tsv --covar covar.tsv --anno anno.txt --masks masks.txt --sets setlist.txt"
SCAN += " --traits N{001:070},B001 --max-maf 0.01 --single-variant --single-variant-mac 200 --hit-p 1e-4"
# Smaller pieces than the defaults, so that a small cohort gives every worker some of each kind of task.
COMMAND = """
from skatter.engine import reading
from skatter.engine.cluster import supervisor
from skatter.io.tables import text_pieces
reading.WORTH_READERS_SECONDS, supervisor.SHORT_BATCH_SECONDS, text_pieces.PIECE_BYTES = 0, 0, 1 << 17
from skatter.cli.main import main
main()
"""
# A link is cut when files like these first appear in the run folder.
MOMENTS = {
    "testing": ["parts/0*"],
    "reading the traits": ["scratch/*"],
    "writing the tables": ["parts/0*", "scratch/*.tsv"],
}


def relay(seconds):
    """Carry frames both ways between the two taps of this namespace, each `seconds` late."""

    def take(tap, frames):
        while frame := os.read(tap, 1 << 16):
            frames.put((time.monotonic() + seconds, frame))

    def give(tap, frames):
        for due, frame in iter(frames.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            os.write(tap, frame)

    taps = [os.open("/dev/net/tun", os.O_RDWR) for _ in SIDES]
    for tap, side in zip(taps, SIDES):
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", f"tap-{side}".encode(), IFF_TAP | IFF_NO_PI))
    for source, target in (taps, taps[::-1]):
        frames = queue.SimpleQueue()
        threading.Thread(target=take, args=(source, frames)).start()
        threading.Thread(target=give, args=(target, frames)).start()


class Network(ExitStack):
    """Namespaces and the processes in them, all of which end with the block."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.addresses = folder, {}

    def namespace(self, host):
        return f"skatter-{os.getpid()}-{host}"

    def ip(self, host, line):
        subprocess.run(["ip", "-n", self.namespace(host), *line.split()], check=True)

    def _add_namespace(self, host):
        subprocess.run(["ip", "netns", "add", self.namespace(host)], check=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", self.namespace(host)])
        self.ip(host, "link set lo up")

    def add_switch(self, delay):
        self._add_namespace("switch")
        for side in SIDES:
            self.ip("switch", f"link add {side} up type bridge")
            self.ip("switch", f"tuntap add tap-{side} mode tap")
            self.ip("switch", f"link set tap-{side} master {side} up")
        self.start("switch", os.path.abspath(__file__), "--relay", "--delay", delay)

    def add_host(self, host, side):
        self._add_namespace(host)
        self.addresses[host] = f"10.0.0.{len(self.addresses) + 1}"
        self.ip("switch", f"link add {host} type veth peer name eth0 netns {self.namespace(host)}")
        self.ip("switch", f"link set {host} master {side} up")
        self.ip(host, f"address add {self.addresses[host]}/24 dev eth0")
        self.ip(host, "link set eth0 up")

    def start(self, host, *arguments):
        """Run Python on a host."""
        with open(self.folder / f"{host}.log", "w") as log:
            line = ["ip", "netns", "exec", self.namespace(host), sys.executable, *map(str, arguments)]
            process = subprocess.Popen(line, cwd=self.folder, stdout=log, stderr=log, start_new_session=True)
        self.callback(_end, process)
        return process

    def log(self, host):
        return (self.folder / f"{host}.log").read_text()


def _end(process):
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_for(condition, what):
    deadline = time.monotonic() + LONGEST_WAIT
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)


def outputs(run):
    """The bytes of every table and tile. The report and the records hold times."""
    return {
        str(path.relative_to(run)): path.read_bytes()
        for pattern in ("*.tsv", "*.parquet")
        for path in run.rglob(pattern)
    }


def start_cluster(network, n_workers):
    """Start the scheduler and the workers, and return the scheduler's address."""

    def dask(host, *arguments):
        listening = "--host", network.addresses[host], "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        network.start(host, "-m", "dask", *arguments, *listening)

    network.add_host("scheduler", "near")
    dask("scheduler", "scheduler", "--port", PORT)
    address = f"tcp://{network.addresses['scheduler']}:{PORT}"
    for number in range(n_workers):
        network.add_host(f"worker{number}", "far")
        dask(f"worker{number}", "worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", ".")
    wait_for(lambda: network.log("scheduler").count("Register worker") >= n_workers, "the workers")
    return address


def scan_with_a_cut(network, address, run, victim, signs):
    """Scan, and cut a worker's link once there are files like the `signs`. It is mended afterwards."""
    command = network.start("command", "-c", COMMAND, *SCAN.split(), "--out", run, "--scheduler", address)
    wait_for(lambda: command.poll() is not None or all(any(run.glob(sign)) for sign in signs), signs)
    assert command.poll() is None, f"the scan ended before the cut:\n{network.log('command')}"
    network.ip("switch", f"link set {victim} nomaster")
    assert command.wait(LONGEST_WAIT) == 0, network.log("command")
    network.ip("switch", f"link set {victim} master far")
    assert (run / "report.html").exists() and "could not" not in network.log("command")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--delay", type=float, default=25, help="milliseconds each way; default: %(default)s")
    parser.add_argument("--relay", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.relay:
        return relay(arguments.delay / 1000)
    from benchmarks.cohorts.biobank import write_biobank

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        Network(Path(scratch)) as network,
    ):
        folder = network.folder
        write_biobank(folder, samples=10_000, genes=40, traits=70, kinds="NB")
        for line in ("import cohort.pgen --out store", f"{SCAN} --out alone"):
            subprocess.run(
                [sys.executable, "-m", "skatter", *line.split(), "--workers", "1"],
                cwd=folder,
                check=True,
                capture_output=True,
                preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]),  # one process
            )
        wanted = outputs(folder / "alone")
        network.add_switch(arguments.delay)
        network.add_host("command", "near")
        address = start_cluster(network, arguments.workers)
        for number, (moment, signs) in enumerate(MOMENTS.items()):
            began, run, victim = time.monotonic(), folder / f"run{number}", f"worker{number}"
            scan_with_a_cut(network, address, run, victim, signs)
            found = outputs(run)
            assert found == wanted, [name for name in found | wanted if found.get(name) != wanted.get(name)]
            is_removed = f"Remove worker addr: tcp://{network.addresses[victim]}:" in network.log("scheduler")
            print(
                f"Cut while {moment}: all {len(found)} files are identical, "
                f"after {time.monotonic() - began:.0f} s. "
                f"The scheduler {'had' if is_removed else 'had not yet'} given the worker up",
                flush=True,
            )


if __name__ == "__main__":
    main()
