"""From a function's keywords to a command's settings, with the checks that the command line makes."""

import difflib
import functools
import inspect
import logging
import textwrap
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sized
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

from survscan.api.data_frames import as_text, frame_as_file, is_collection, list_as_file
from survscan.commands.catalogue import Command
from survscan.commands.options.declarations import DeclaredOption, build_settings, declared_options, option_spelling
from survscan.commands.sink import Sink
from survscan.errors import UsageError, quoted

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_TAKE_LISTS_OF_IDS = {"keep", "remove", "train", "extract", "exclude", "condition_list"}
_TAKE_FRAMES = {*_TAKE_LISTS_OF_IDS, "pheno", "covar", "kinship", "incidence", "episodes", "sets", "weights", "tables"}
_NONE_IF_EMPTY = {"remove", "exclude", "condition", "condition_list", "factor", "strata"}
_NAME_VARIANTS = {"condition", "snps"}  # whose IDs may have commas
# The keywords whose meaning in Python is not that of the option.
_PYTHON_HELP = {
    "out": "A prefix, to keep the command's files. By default none is written.",
    "quiet": "False shows the log and the progress. By default only warnings are shown.",
}
_one_at_a_time = threading.Lock()  # the log and the limit on BLAS belong to the whole process


def public_function(
    *settings_classes: type, own_help: Mapping[str, str] = _PYTHON_HELP
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Document a function's keywords from the options of these settings, and suggest one for a misspelt keyword."""

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        parameters = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Result:
            keywords = {_known_keyword(name, parameters, function.__name__): value for name, value in kwargs.items()}
            return function(*args, **keywords)

        keyword_help = _describe_keywords(settings_classes, parameters, own_help)
        checked.__doc__ = f"{inspect.getdoc(function)}\n\nKeywords:\n{keyword_help}"
        return checked

    return decorate


def option_values(settings_class: type, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each option that the keywords give, in the option's own type. None leaves an option out."""
    keywords = _with_categorical_factors(_without_empty_lists(keywords))
    values = {}
    for option in declared_options(settings_class):
        given = keywords.get(option.name)
        value = None if given is None else _option_value(option, given)
        if value is not None:
            values[option.name] = value
        elif option.required:
            name = option.details.metavar if option.details.positional else option_spelling(option.name)
            raise UsageError(f"Missing {'argument' if option.details.positional else 'option'} {name!r}.")
    return values


def run_command(command: Command, names: list[str], values: Mapping[str, Any]) -> Sink:
    """Run a command with the values of its options, and return the sink that holds its tables.

    names: the command's words, such as ["plot", "qq"], for the log.
    """
    settings = build_settings(command.settings_class, values)
    sink = Sink([*names, *command_words(command.settings_class, values)], keep_tables=True)
    with as_a_command_runs():
        command.run(settings, sink)
    return sink


@contextmanager
def as_a_command_runs() -> Iterator[None]:
    """Hold BLAS to one thread, so that results are the command's to the last bit, and show no message twice."""
    log = logging.getLogger("survscan")
    with _one_at_a_time, threadpool_limits(1):
        propagated = log.propagate
        log.propagate = False
        try:
            yield
        finally:
            log.propagate = propagated


def refuse_unknown_keyword(name: str, known: Collection[str], function_name: str) -> None:
    if name not in known:
        hint = "".join(f" Did you mean {close!r}?" for close in difflib.get_close_matches(name, list(known), 1))
        raise TypeError(f"survscan.{function_name} has no keyword {name!r}.{hint}")


def _known_keyword(name: str, known: Collection[str], function_name: str) -> str:
    """Any keyword may end in an underscore, as `from_` must."""
    stem = name.removesuffix("_")
    if f"{stem}_" in known:
        return f"{stem}_"
    refuse_unknown_keyword(stem, known, function_name)
    return stem


def _describe_keywords(settings_classes: tuple[type, ...], keywords: Collection[str], own: Mapping[str, str]) -> str:
    descriptions: dict[str, str] = {}
    for settings_class in settings_classes:
        for option in declared_options(settings_class):
            if option.name in keywords and not option.details.positional:
                descriptions.setdefault(option.name, own.get(option.name) or _describe(option))
    lines = (f"{name}: {description}" for name, description in descriptions.items())
    return "\n".join(textwrap.fill(line, 116, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines)


def _describe(option: DeclaredOption) -> str:
    sentences = [option.details.help]
    if option.choices:
        sentences.append(f"One of {', '.join(option.choices)}.")
    if option.name in _TAKE_LISTS_OF_IDS:
        sentences.append("A path, a data frame or a list of IDs.")
    elif option.name in _TAKE_FRAMES:
        sentences.append("A data frame can stand for the file.")
    if option.details.show_default:
        sentences.append(f"The default is {option.details.show_default}.")
    elif not (option.required or option.default is None or option.value_type is bool):
        sentences.append(f"The default is {option.default}.")
    return " ".join(sentences)


def _without_empty_lists(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """An empty list, as at the start of a stepwise loop, is the same as none wherever that is unambiguous."""
    optional = set(_NONE_IF_EMPTY)
    if keywords.get("covar") is None:  # with it, naming no covariate means all of them
        optional.add("covar_name")
    empty = {name for name in optional if isinstance(keywords.get(name), Sized) and len(keywords[name]) == 0}
    return {name: value for name, value in keywords.items() if name not in empty}


def _with_categorical_factors(keywords: dict[str, Any]) -> dict[str, Any]:
    """Add the covariates of pandas's type `category` to `factor`."""
    has_own_table = keywords.get("covar") is not None
    table = keywords["covar"] if has_own_table else keywords.get("pheno")
    if not isinstance(table, pd.DataFrame):
        return keywords
    covariates = _list_items(keywords.get("covar_name"))
    if has_own_table and keywords.get("covar_name") is None:
        other_roles = ["FID", "IID", *(keywords.get(role) for role in ("cluster", "weight", "offset", "id_col"))]
        covariates = [name for name in table.columns if name not in other_roles]
    categorical = [name for name in table.select_dtypes("category").columns if name in covariates]
    if not categorical:
        return keywords
    return keywords | {"factor": [*_list_items(keywords.get("factor")), *categorical]}


def _list_items(value: Any) -> list[Any]:
    if value is None:
        return []
    if is_collection(value):
        return list(value)
    return [item.strip() for item in str(value).split(",")]


def _option_value(option: DeclaredOption, given: Any) -> Any:
    """None for a flag that is off, and for an empty list of an option that may be repeated."""
    if option.value_type is bool:
        if given not in (True, False):
            raise TypeError(f"{option.name} takes True or False, not {given!r}")
        return True if given else None
    if option.repeatable:
        uses = given if is_collection(given) else [given]
        return [_single_value(option, use) for use in uses] or None
    return _single_value(option, given)


def _single_value(option: DeclaredOption, given: Any) -> Any:
    name = option.name.removesuffix("_")
    if isinstance(given, pd.DataFrame):
        if name not in _TAKE_FRAMES:
            raise TypeError(f"{name} takes no data frame")
        return frame_as_file(given, "table" if name == "tables" else name)
    if isinstance(given, Mapping):
        raise TypeError(f"{name} takes no dictionary")
    if not is_collection(given):
        return _parse(option, as_text(given))
    if name in _TAKE_LISTS_OF_IDS:
        return list_as_file(given, name)
    items = [as_text(item) for item in given]
    for item in items:
        if "," in item and name not in _NAME_VARIANTS:
            raise UsageError(f"{name} has {quoted(item)}, but commas part the items of a list. Rename it.")
    return _parse(option, ",".join(items))


def _parse(option: DeclaredOption, text: str) -> Any:
    """The value that the command line makes of this text."""
    spelling = option_spelling(option.name)
    if not text:
        raise UsageError(f"{spelling} has no value")
    if option.choices:
        if text not in option.choices:
            choices = ", ".join(repr(str(choice)) for choice in option.choices)
            raise UsageError(f"Invalid value for {spelling!r}: {text!r} is not one of {choices}.")
        return option.choice_named(text)
    if option.value_type in (int, float):
        return _parse_number(option, text)
    return Path(text) if option.value_type is Path else text


def _parse_number(option: DeclaredOption, text: str) -> float:
    problem = f"Invalid value for {option_spelling(option.name)!r}"
    try:
        number = option.value_type(text)
    except ValueError:
        kind = "a whole number" if option.value_type is int else "a number"
        raise UsageError(f"{problem}: {text!r} is not {kind}.") from None
    if option.details.min is not None and number < option.details.min:
        raise UsageError(f"{problem}: {text} is below {option.details.min}.")
    if option.details.max is not None and number > option.details.max:
        raise UsageError(f"{problem}: {text} is above {option.details.max}.")
    return number


def command_words(settings_class: type, values: Mapping[str, Any]) -> list[str]:
    """The command line that would do the same."""
    words = []
    for option in declared_options(settings_class):
        value = values.get(option.name)
        if value is None:
            continue
        for use in value if option.repeatable else [value]:
            if not option.details.positional:
                words.append(option_spelling(option.name))
            if option.value_type is not bool:
                words.append(as_text(use))
    return words
