"""Running a job on blocks in threads, with the results in order and few of them in memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from survscan.progress import Progress

Block = TypeVar("Block")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Execution:
    """How to run, which changes no result."""

    threads: int
    progress: Progress
    on_inputs_checked: Callable[[], None] = lambda: None  # called once the inputs are known to be sound


class StopSignal:
    """Lets threads leave their jobs when the main one has failed, or has had a signal."""

    asked = False

    def check(self) -> None:
        if self.asked:
            raise CancelledError


def map_in_order(
    job: Callable[[Block], Result], blocks: Iterable[Block], threads: int, stop: StopSignal | None = None
) -> Generator[Result, None, None]:
    """Kernels, reads and compression release the interpreter lock, so threads are enough."""
    if threads == 1:
        yield from map(job, blocks)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for block in blocks:
            pending.append(pool.submit(job, block))
            if len(pending) > 4 * threads:  # room to go on past a block that has many refits
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if stop:
            stop.asked = True
        pool.shutdown(cancel_futures=True)
