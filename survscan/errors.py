"""The failures that a user can cause, each with its exit code. Any other exception is a fault of ours."""

from collections.abc import Iterable
from itertools import islice


class SurvscanError(Exception):
    """A failure whose message is all that the user needs."""

    exit_code = 1


class UsageError(SurvscanError):
    """The options are wrong, whatever the files hold."""

    exit_code = 2


class InputError(SurvscanError):
    """A file cannot be read or written, or holds something that we will not guess at."""

    exit_code = 3


class FitError(SurvscanError):
    """The model cannot be fitted to these data."""

    exit_code = 4


def examples(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted, for a message."""
    shown = list(islice(values, most + 1))
    return ", ".join(quoted(value) for value in shown[:most]) + (", ..." if len(shown) > most else "")


def quoted(value: object) -> str:
    """A value from a user's file, with control characters escaped and a long one cut short."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
