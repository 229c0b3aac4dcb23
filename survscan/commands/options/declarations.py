"""How an option is declared, and how a command's settings are built from the values of its options.

A command's settings are a frozen dataclass. Each field is either an option, whose type is annotated with an `Option`,
or a group of options, which is a dataclass of the same kind. The command line and the Python API both read these
declarations, so an option has one name, type, default, range and help text.
"""

import dataclasses
import types
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, Literal, TypeVar

from survscan.errors import UsageError
from survscan.io.text.memory_files import as_path

Settings = TypeVar("Settings")

# A settings class with a field of this name gets the names of the options that the user gave, whatever their values.
GIVEN_FIELD = "given_options"


@dataclass(frozen=True)
class Option:
    """What an option needs besides its field's name, type and default.

    panel: the heading under which the help lists it.
    metavar: the word that stands for its value in the help. A flag or a choice has none.
    min, max: the closed range of a number.
    show_default: what the help says of a default that depends on other options.
    hidden: whether the help leaves it out, as for an option that exists only to be refused with a reason.
    positional: whether it is an argument, which has no name on the command line.
    """

    panel: str
    metavar: str | None
    help: str
    min: float | None = None
    max: float | None = None
    show_default: str | None = None
    hidden: bool = False
    positional: bool = False


@dataclass(frozen=True)
class DeclaredOption:
    """One option of a command.

    name: the field's name, which is also the Python keyword.
    value_type: the type of one value, without `None` and without the list of an option that may be repeated.
    default: `dataclasses.MISSING` if the option is required.
    """

    name: str
    value_type: Any
    repeatable: bool
    default: Any
    details: Option

    @property
    def required(self) -> bool:
        return self.default is dataclasses.MISSING

    @property
    def choices(self) -> tuple[str, ...]:
        """The values that it may take, or none if it is not a choice."""
        if typing.get_origin(self.value_type) is Literal:
            return typing.get_args(self.value_type)
        if isinstance(self.value_type, type) and issubclass(self.value_type, StrEnum):
            return tuple(self.value_type)
        return ()

    def choice_named(self, name: str) -> str:
        """The choice that is spelled so. It is a member of the option's enum, if there is one."""
        return self.choices[self.choices.index(name)]


def declared_options(settings_class: Any) -> tuple[DeclaredOption, ...]:
    """All the options of a settings class or a group, in the order of their fields."""
    options: list[DeclaredOption] = []
    for field in dataclasses.fields(settings_class):
        if dataclasses.is_dataclass(field.type):
            options += declared_options(field.type)
        elif field.name != GIVEN_FIELD:
            options.append(_declared_option(field))
    return tuple(options)


def option_names(*groups: type) -> set[str]:
    """The names of these groups' options."""
    return {option.name for group in groups for option in declared_options(group)}


def build_settings(settings_class: type[Settings], given: Mapping[str, Any]) -> Settings:
    """Fill in a settings class from the values that the user gave, by option name. The others keep their defaults."""
    for name, value in given.items():
        if value != value:  # NaN passes every check of a range
            raise UsageError(f"{option_spelling(name)} nan is not a number")
    return _build(settings_class, given)


def option_spelling(name: str) -> str:
    """An option as it is typed: --covar-name for `covar_name`, and --from for `from_`."""
    return "--" + name.removesuffix("_").replace("_", "-")


def split_list(text: str | None, option: str) -> tuple[str, ...]:
    """The items of an option's value that has commas between them."""
    if text is None:
        return ()
    items = tuple(item.strip() for item in text.split(","))
    if not all(items):
        raise UsageError(f"{option} {text!r} has an empty item")
    return items


def path_or_standard_input(name: str | Path) -> Path:
    """A file's path, where - stands for standard input."""
    return Path("/dev/stdin") if name == "-" else as_path(name)


def _declared_option(field: "dataclasses.Field[Any]") -> DeclaredOption:
    value_type, details = typing.get_args(field.type)
    if typing.get_origin(value_type) in (typing.Union, types.UnionType):
        value_type = typing.get_args(value_type)[0]
    repeatable = typing.get_origin(value_type) is list
    if repeatable:
        [value_type] = typing.get_args(value_type)
    return DeclaredOption(field.name, value_type, repeatable, field.default, details)


def _build(settings_class: Any, given: Mapping[str, Any]) -> Any:
    values: dict[str, Any] = {}
    for field in dataclasses.fields(settings_class):
        if dataclasses.is_dataclass(field.type):
            values[field.name] = _build(field.type, given)
        elif field.name == GIVEN_FIELD:
            values[field.name] = frozenset(given)
        elif field.name in given:
            values[field.name] = given[field.name]
    return settings_class(**values)
