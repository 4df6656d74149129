"""How a command's processor time divides between itself and its workers, and what more workers would give.

`python -m benchmarks.shares RECORD scan ...` is `skatter scan ...`, and writes each task's time to RECORD.
"""

import atexit
import json
import sys
import time
from functools import partial
from pathlib import Path


def with_seconds(function, *arguments):
    began = time.thread_time()
    return function(*arguments), time.thread_time() - began


def main():
    from benchmarks.shares import with_seconds  # by the name that workers know
    from skatter.cli.main import main as skatter
    from skatter.engine.cluster.pool import Pool

    record, run, rounds = Path(sys.argv.pop(1)), Pool.run, []

    def timed_run(pool, label, function, tasks, seconds):
        if not (tasks and pool.start(seconds)):
            return run(pool, label, function, tasks, seconds)
        timed = partial(with_seconds, function)
        timed.__name__ = function.__name__
        results, times = zip(*run(pool, label, timed, tasks, seconds))
        rounds.append(((tasks[0][0] if "for_command" in function.__name__ else function).__name__, times))
        return list(results)

    Pool.run = timed_run
    atexit.register(lambda: record.write_text(json.dumps(rounds)))
    skatter()


def describe(record, command_seconds, counts=(100, 1000)):
    """Project the time on more workers. A round of tasks lasts as long as its longest, at the least."""
    rounds = json.loads(Path(record).read_text())
    lines = [
        f"  {name}: {len(times):,} tasks, {sum(times):.1f} s, the longest {max(times):.2f} s"
        for name, times in rounds
    ]
    one = command_seconds + sum(sum(times) for _, times in rounds)
    for count in counts:
        seconds = command_seconds + sum(max(max(times), sum(times) / count) for _, times in rounds)
        lines.append(f"  projected on {count:,} workers: {seconds:.1f} s, against {one:.0f} s on one core")
    return "\n".join(lines)


if __name__ == "__main__":
    main()
