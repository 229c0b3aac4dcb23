"""The scans that have died or are still running, as `merge` knows them: by their .partial files.

A scan's name is the path of its table without the part and the suffix, such as results/chr7.assoc.
"""

import glob
import logging
import re
from collections.abc import Iterable
from os.path import commonprefix
from pathlib import Path
from string import digits

from survscan.errors import examples
from survscan.io.results.stored_scans import StoredScan, table_stem

log = logging.getLogger(__name__)

_PART_LABEL = r"(\.\d+-of-\d+)?"  # as in run.assoc.3-of-50
_CHROMOSOME_IN_NAME = re.compile(r"\d+|X|Y|XY|MT?", re.IGNORECASE)


def scan_name(table: Path) -> str:
    return re.sub(f"{_PART_LABEL}$", "", table_stem(table))


def describe_unfinished_scans(paths: list[Path], tables: list[StoredScan], out: str) -> list[str]:
    """A problem for each scan that has a .partial file among `paths`, and none of the `tables`.

    `out` is the prefix of the merge, whose own leftovers are no scan's.
    """
    return [
        f"{path}: this scan has not finished. Rerun it with --resume, or leave its files out."
        for name, path in _scans_without_tables(paths, tables).items()
        if Path(name) != Path(f"{out}.{tables[0].sidecar.command}")
    ]


def warn_of_unfinished_reruns(paths: list[Path], tables: list[StoredScan]) -> None:
    """Warn of the tables whose own .partial log is among `paths`."""
    given = set(paths)
    for stored in tables:
        rerun_log = Path(f"{table_stem(stored.table)}.log.partial")
        if rerun_log in given:
            log.warning("%s is from an earlier run than %s, which has not finished", stored.table, rerun_log)


def warn_of_unfinished_neighbours(tables: list[StoredScan]) -> None:
    """If the scans' names differ only in a chromosome, warn of any other such scan that has left .partial files."""
    names = {scan_name(stored.table) for stored in tables}
    if len(names) < 2:
        return
    start = commonprefix(list(names)).rstrip(digits)  # noqa: RUF071
    end = commonprefix([name[::-1] for name in names])[::-1].lstrip(digits)  # noqa: RUF071

    def is_neighbour(name: str) -> bool:
        return bool(_CHROMOSOME_IN_NAME.fullmatch(name.removeprefix(start).removesuffix(end)))

    if not all(map(is_neighbour, names)):
        return
    found = map(Path, glob.glob(f"{glob.escape(start)}*{glob.escape(end)}.*.partial"))  # noqa: PTH207
    unfinished = [path for name, path in _scans_without_tables(found, tables).items() if is_neighbour(name)]
    if unfinished:
        log.warning(
            "a scan beside these tables has not finished, and is left out: %s. "
            "Rerun it, or name the chromosomes that you want with --chr.",
            examples(unfinished, 3),
        )


def _scans_without_tables(paths: Iterable[Path], tables: list[StoredScan]) -> dict[str, Path]:
    """One .partial file, by the scan's name, for each scan of the tables' command that has none of the tables."""
    if not tables:
        return {}
    command = tables[0].sidecar.command
    # The log of a merge is OUT.COMMAND.merge.log.
    partial_file = re.compile(rf"(?P<name>.*\.{command}){_PART_LABEL}\.(?!merge\.)[a-z.]+\.partial")
    finished = {scan_name(stored.table) for stored in tables}
    # The tables of several endpoints, OUT.EVENT.COMMAND.tsv, share the log OUT.COMMAND.log.
    finished |= {scan_name(stored.table).replace(f".{stored.sidecar.endpoint}.", ".") for stored in tables}
    matches = ((partial_file.fullmatch(str(path)), path) for path in sorted(paths))
    return {match["name"]: path for match, path in matches if match and match["name"] not in finished}
