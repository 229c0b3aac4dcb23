"""Running a command in this process, from keywords."""

import difflib
import logging
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import pandas as pd
import typer
from threadpoolctl import threadpool_limits

from survscan.api.data_frames import is_many, spelled, write_frame, write_list
from survscan.errors import SurvscanError, UsageError, quoted

_ONLY_COMMANDS = {"parallel", "slurm_array", "resume"}
_LISTS = {"keep", "remove", "train", "extract", "exclude"}
_TABLES = {*_LISTS, "pheno", "covar", "kinship", "incidence", "episodes", "sets", "weights"}
_running = threading.Lock()  # the log and the limit on BLAS are the whole process's


class Call:
    """One command. Its `folder` is private, holds the data frames as files, and goes when the call ends."""

    def __init__(self, *names: str) -> None:
        from survscan.cli.main import app

        self._root = command = typer.main.get_command(app)
        for name in names:
            command = command.commands[name]  # type: ignore[attr-defined]
        self._names, self._stand_ins = names, dict[str, str]()
        options = (x for x in command.params if x.param_type_name == "option" and x.name not in _ONLY_COMMANDS)
        self._options: dict[str, Any] = {x.opts[0][2:].replace("-", "_"): x for x in options}

    def __enter__(self) -> Self:
        self._temporary = tempfile.TemporaryDirectory(prefix="survscan-")
        self.folder = Path(self._temporary.name)
        return self

    def __exit__(self, *exception: object) -> None:
        self._temporary.cleanup()

    def run(self, options: Mapping[str, Any], tables: Sequence[Any] = ()) -> None:
        words = [
            word for name, value in {"quiet": True, **_completed(options)}.items() for word in self._words(name, value)
        ]
        words = [*self._names, *words, *["--"] * bool(tables), *(self._value("table", x) for x in tables)]
        try:
            with _alone(self._renamed), self._root.make_context("survscan", list(words), obj=words) as context:
                self._root.invoke(context)
        except SurvscanError as error:
            raise type(error)(self._renamed(str(error))) from None
        except Exception as error:
            if hasattr(error, "format_message"):  # typer's own
                raise UsageError(error.format_message()) from None
            raise

    def _words(self, name: str, value: Any) -> list[str]:
        if not (option := self._options.get(name := name.removesuffix("_"))):
            close = "".join(f" Did you mean {x!r}?" for x in difflib.get_close_matches(name, self._options, 1))
            raise TypeError(f"survscan.{self._names[0]} has no keyword {name!r}.{close}")
        if value is None:
            return []
        if option.is_flag:
            if value not in (True, False):
                raise TypeError(f"{name} takes True or False, not {value!r}")
            return [option.opts[0]] * bool(value)
        uses = value if option.multiple and is_many(value) else [value]
        return [word for use in uses for word in (option.opts[0], self._value(name, use))]

    def _value(self, name: str, value: Any) -> str:
        if isinstance(value, pd.DataFrame):
            if name not in {*_TABLES, "table"}:
                raise TypeError(f"{name} takes no data frame")
            write_frame(value, path := self._stand_in(name))
        elif isinstance(value, Mapping):
            raise TypeError(f"{name} takes no dictionary")
        elif is_many(value) and name in _LISTS:
            write_list(value, path := self._stand_in(name))
        elif is_many(value):
            items = list(map(spelled, value))
            for item in (item for item in items if "," in item):
                raise UsageError(f"{name} has {quoted(item)}, but commas part the items of a list. Rename it.")
            return ",".join(items)
        else:
            return spelled(value)
        return str(path)

    def _stand_in(self, name: str) -> Path:
        path = self.folder / f"{len(self._stand_ins)}-{name}.txt"
        self._stand_ins[str(path)] = f"<{name}>"
        return path

    def _renamed(self, message: str) -> str:
        for path, name in self._stand_ins.items():
            message = message.replace(path, name)
        return message


def _completed(options: Mapping[str, Any]) -> dict[str, Any]:
    """An empty list, as at the start of a stepwise loop, is none. A frame's categorical covariates are factors."""
    idle = {"remove", "exclude", "condition", "factor", "strata", *["covar_name"] * (options.get("covar") is None)}
    given = {name: x for name, x in options.items() if not (name in idle and isinstance(x, Sized) and not len(x))}
    frame, named = given.get("pheno") if given.get("covar") is None else given["covar"], given.get("covar_name")
    if isinstance(frame, pd.DataFrame) and (named is not None or given.get("covar") is not None):
        others = [given.get(role) for role in ("cluster", "weight", "offset", "id_col")] + ["FID", "IID"]
        covariates = _items(named) if named is not None else [x for x in frame if x not in others]
        if categorical := [x for x in frame.select_dtypes("category") if x in covariates]:
            given["factor"] = [*_items(given.get("factor")), *categorical]
    return given


def _items(value: Any) -> list[Any]:
    return [] if value is None else list(value) if is_many(value) else [x.strip() for x in str(value).split(",")]


class _Renaming(logging.Handler):
    """It comes before the command's own handler, which then names a data frame and not its temporary file."""

    def __init__(self, renamed: Callable[[str], str]) -> None:
        super().__init__()
        self._renamed = renamed

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args = self._renamed(record.getMessage()), None


@contextmanager
def _alone(renamed: Callable[[str], str]) -> Iterator[None]:
    """With one thread of BLAS, as a command has, the results are the command's to the last bit."""
    log, renaming = logging.getLogger("survscan"), _Renaming(renamed)
    with _running, threadpool_limits(1):
        before, log.propagate = log.propagate, False  # the command shows its own messages
        log.addHandler(renaming)
        try:
            yield
        finally:
            log.removeHandler(renaming)
            log.propagate = before
