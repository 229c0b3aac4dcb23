"""The list of commands. A command's module is imported only when it is asked for, which keeps start-up short."""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from survscan.commands.options.declarations import DeclaredOption, declared_options

# By their headings in the help. Each has a module of its name, with a function `run`.
COMMANDS_BY_PANEL = {
    "Analyses": ("assoc", "sets", "permute", "curves", "haplo", "predict"),
    "Preparing a study": ("null", "kinship", "simulate"),
    "Clusters": ("slurm", "merge", "compile"),
    "Results": ("export",),
}
SCAN_COMMANDS = ("assoc", "sets", "permute", "curves", "haplo")  # those that can be split into parts
PLOT_KINDS = ("manhattan", "qq", "region", "survival")  # each is a function of the module `plot`


@dataclass(frozen=True)
class Command:
    """A command's settings class, and the function that runs it.

    The docstring of the settings class is the command's help: a summary, a blank line, and an example.
    """

    settings_class: type[Any]
    run: Callable[..., None]

    @property
    def options(self) -> tuple[DeclaredOption, ...]:
        return declared_options(self.settings_class)


def load_command(name: str, plot_kind: str | None = None) -> Command:
    """Import a command, such as "assoc", or "plot" with the kind "qq"."""
    module = importlib.import_module(f"survscan.commands.{name}")
    run = getattr(module, plot_kind or "run")
    return Command(settings_class=inspect.get_annotations(run)["settings"], run=run)
