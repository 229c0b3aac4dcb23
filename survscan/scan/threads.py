"""Running a function on many items in threads, with the results in order and few of them in memory.

Kernels, reads and compression all release Python's interpreter lock, so threads are enough, and no process is started.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from survscan.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")

# The items in hand for each thread. Several let the other threads go on past a slow one, such as a block of refits.
_PENDING_PER_THREAD = 4


@dataclass(frozen=True)
class Execution:
    """How a command is run. None of this changes a result.

    Attributes:
        threads: how many blocks are worked on at once.
        progress: shows how far the run has come.
        on_inputs_checked: is called once the inputs are known to be sound.
    """

    threads: int
    progress: Progress
    on_inputs_checked: Callable[[], None] = lambda: None


class StopSignal:
    """Lets threads leave their jobs when the main thread has failed, or has had a signal."""

    def __init__(self) -> None:
        self.requested = False

    def check(self) -> None:
        if self.requested:
            raise CancelledError


def map_in_order(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, stop: StopSignal | None = None
) -> Generator[Result, None, None]:
    """Yield what `map` would, computed in threads. Closing the generator requests `stop` and waits for the threads."""
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > _PENDING_PER_THREAD * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if stop:
            stop.requested = True
        pool.shutdown(cancel_futures=True)
