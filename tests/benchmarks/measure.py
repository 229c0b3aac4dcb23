"""Timing whole commands on chosen cores."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

_PEAK_RATE = """
import timeit, numpy
a = numpy.ones((3000, 3000), "float32")
print(3000**3 / min(timeit.repeat(lambda: a @ a, number=1, repeat=5)))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # peak resident memory, shared libraries included


def measure(command, log, cores=1, env=()):
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with log.open("w") as messages:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=messages,
            stderr=messages,
            env=os.environ | dict(env),
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{command[0]} failed with code {process.returncode}: see {log}")
    if (read := usage.ru_inblock * 512 / 1e6) > 200:  # some hosts empty the page cache of their own accord
        print(f"Warning: {read:,.0f} MB came from the disk, in a run of {seconds:.1f} s", file=sys.stderr)
    return Cost(seconds, usage.ru_maxrss * 1024 / 1e6)


def blas_rate(log):
    """Multiply-adds a second of float32 BLAS on one core."""
    measure([sys.executable, "-c", _PEAK_RATE], log, env={"OPENBLAS_NUM_THREADS": "1"})
    return float(log.read_text())


def warm(path, size=float("inf")):
    """Bring a file's first bytes into the page cache. Some hosts soon drop pages that were read only once."""
    buffer = bytearray(1 << 24)
    for _ in range(3):
        with Path(path).open("rb", buffering=0) as file:
            while file.tell() < size and file.readinto(buffer):
                pass


def check(what, value, least=0.0, most=float("inf")):
    """Print a row of the table of targets."""
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(f"| {what} | {value:.4g} | {target} | {'met' if least <= value <= most else 'MISSED'} |")
