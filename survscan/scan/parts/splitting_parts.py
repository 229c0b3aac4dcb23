"""Which rows of a scan each part has. A part is a run of rows, so the whole table is the parts end to end."""

import numpy as np

from survscan.arrays import Integers
from survscan.io.results.sidecar import Part


def share_evenly(part: Part, rows: int) -> range:
    return range(rows * (part.number - 1) // part.count, rows * part.number // part.count)


def share_by_cost(part: Part, costs: Integers) -> range:
    """A row goes to the part that holds the middle of its cost."""
    share = share_evenly(part, int(costs.sum()))
    start, stop = np.searchsorted(costs.cumsum() - (costs + 1) // 2, [share.start, share.stop]).tolist()
    return range(start, stop)
