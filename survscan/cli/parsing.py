"""Commands whose parameters are groups of options, so that each option is declared once."""

import dataclasses
import functools
import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand

from survscan.errors import UsageError

GENOTYPE_FORMATS = ("bfile", "pfile", "bgen", "vcf")


class StrictCommand(TyperCommand):
    """Refuses what the parser would pass over in silence: a repeated option, an empty value, a missing one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, extra, given = self.make_parser(ctx).parse_args(args=list(args))
        names = {name for parameter in self.get_params(ctx) for name in parameter.opts} | {""}
        for parameter, times in Counter(given).items():
            option, value = parameter.opts[0], values.get(parameter.name or "")
            if parameter.param_type_name != "option":
                continue
            if times > 1 and not parameter.multiple:
                raise UsageError(f"{option} is given {times} times. Give it once; a list takes commas.")
            if not names.isdisjoint(
                value if isinstance(value, list | tuple) else [value]
            ):  # as from an unset shell variable
                raise UsageError(f"{option} has no value")
        for name in (*GENOTYPE_FORMATS, "sample"):
            if extra and args[args.index(extra[0]) - 1] == values.get(name):
                raise UsageError(
                    f"--{name} takes one value, and {extra[0]} follows it. Put braces in quotes: 'chr{{1..22}}'"
                )
        return super().parse_args(ctx, args)


def register(app: typer.Typer, command: Callable[..., object], panel: str, **settings: Any) -> None:
    """Add a command to the app. Each parameter that is a dataclass stands for its fields' options."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)}
    flat = [
        option.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in own
        for option in (
            inspect.signature(groups[parameter.name]).parameters.values() if parameter.name in groups else [parameter]
        )
    ]

    @functools.wraps(command)
    def call(**options: Any) -> object:
        for name, value in options.items():
            if value != value:
                raise UsageError(f"--{name.replace('_', '-')} nan is not a number")
        filled = {
            name: group(**{field.name: options.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        return command(**filled, **options)

    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {option.name: option.annotation for option in flat}
    shown: dict[str, Any] = {"rich_help_panel": panel, **described(command)}
    app.command(cls=StrictCommand, no_args_is_help=True, context_settings=settings, **shown)(call)


def described(command: object) -> dict[str, Any]:
    """Its help, from a docstring that has a summary and then an example."""
    summary, _, example = (inspect.getdoc(command) or "").partition("\n\n")
    return {"help": f"{summary}\n\nExample: {example}"}
