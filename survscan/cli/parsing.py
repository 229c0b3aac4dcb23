"""Parsing a command line with typer, from the options that the commands declare.

Typer calls back the function that `_add_command` gives it. For `survscan assoc`, that fills in the settings of
`commands.assoc` and calls its `run`. Every command has such a module, and the options are in `commands.options`.
"""

import enum
import functools
import inspect
from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from survscan import __version__
from survscan.commands.catalogue import COMMANDS_BY_PANEL, PLOT_KINDS, SCAN_COMMANDS, Command, load_command
from survscan.commands.options.declarations import DeclaredOption, build_settings, option_spelling
from survscan.commands.options.study_options import GENOTYPE_FORMATS
from survscan.commands.sink import Sink
from survscan.errors import UsageError, quoted

_CLOSED_PIPE_EXIT_CODE = 141  # as a shell reports any program that SIGPIPE ended
_PLOT_HELP = "Draw a picture, as PNG, SVG or PDF.\n\nExample: survscan plot manhattan run.assoc.tsv --out manhattan.png"
_ALL_COMMANDS = (*(name for names in COMMANDS_BY_PANEL.values() for name in names), "plot")


@dataclass(frozen=True)
class CommandLine:
    """The words after `survscan`, and when the run began, by `time.monotonic`."""

    words: list[str]
    started: float


def parse_and_run(command_line: CommandLine) -> int:
    """Run the command that the words name, and return its exit code. Errors are raised."""
    words = command_line.words
    # Building every command's options would take a tenth of a second, so we build only those that are needed.
    needed = (words[0],) if words and words[0] in _ALL_COMMANDS else _ALL_COMMANDS
    return build_parser(needed).main(words, "survscan", standalone_mode=False, obj=command_line) or 0


@functools.cache
def build_parser(names: tuple[str, ...] = _ALL_COMMANDS) -> Any:
    """The click group of `survscan`, with these of its commands."""
    app = typer.Typer(
        cls=_Group, add_completion=False, no_args_is_help=True, context_settings={"help_option_names": ["-h", "--help"]}
    )
    app.callback()(_survscan)
    for panel, panel_names in COMMANDS_BY_PANEL.items():
        for name in panel_names:
            if name in names:
                _add_command(app, name, load_command(name), panel)
    if "plot" in names:
        pictures = typer.Typer(cls=_Group, no_args_is_help=True, help=_PLOT_HELP)
        for kind in PLOT_KINDS:
            _add_command(pictures, kind, load_command("plot", kind), "Pictures")
        app.add_typer(pictures, name="plot", rich_help_panel="Results")
    return typer.main.get_command(app)


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """A flag takes no value, yet some versions of typer show <bool> after it in the help."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Group(TyperGroup):
    """`survscan` itself, or `survscan plot`."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class StrictCommand(TyperCommand):
    """Refuses what the parser would pass over in silence: a repeated option, an empty value, a missing one."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, extra_words, given = self.make_parser(ctx).parse_args(args=list(args))
        # An unset shell variable leaves an option with an empty value, or with the next option's name as its value.
        not_values = {name for parameter in self.get_params(ctx) for name in parameter.opts} | {""}
        for parameter, times in Counter(given).items():
            if parameter.param_type_name != "option":
                continue
            option = parameter.opts[0]
            if times > 1 and not parameter.multiple:
                raise UsageError(f"{option} is given {times} times. Give it once; a list takes commas.")
            value = values.get(parameter.name or "")
            option_values = value if isinstance(value, list | tuple) else [value]
            if not not_values.isdisjoint(option_values):
                raise UsageError(f"{option} has no value")
        if extra_words:  # as when the shell has expanded chr{1..22}
            word_before = args[args.index(extra_words[0]) - 1]
            for name in (*GENOTYPE_FORMATS, "sample"):
                if word_before == values.get(name):
                    raise UsageError(
                        f"--{name} takes one value, and {extra_words[0]} follows it. "
                        "Put braces in quotes: 'chr{1..22}'"
                    )
        return super().parse_args(ctx, args)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"survscan {__version__}")
        raise typer.Exit


def _survscan(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Genome-wide association scans of time-to-event traits."""


def _add_command(app: typer.Typer, name: str, command: Command, panel: str) -> None:
    """Give typer a function with a keyword for each option, which builds the settings and runs the command."""

    def invoke(context: typer.Context, **values: Any) -> Any:
        settings = _settings_from(context, command, values)
        if context.obj is None:  # a scan that `survscan slurm` only wants parsed
            return settings
        sink = Sink(context.obj.words, started=context.obj.started)
        try:
            if name == "slurm":
                command.run(settings, sink, _parse_scan(settings.words))
            else:
                command.run(settings, sink)
        except BrokenPipeError:
            raise typer.Exit(_CLOSED_PIPE_EXIT_CODE) from None
        return None

    parameters = [inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)]
    parameters += [_typer_parameter(option) for option in command.options]
    invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    summary, _, example = (inspect.getdoc(command.settings_class) or "").partition("\n\n")
    app.command(
        name,
        cls=StrictCommand,
        help=f"{summary}\n\nExample: {example}",
        rich_help_panel=panel,
        no_args_is_help=True,
        context_settings={"allow_interspersed_args": name != "slurm"},  # the scan's options are not slurm's own
    )(invoke)


def _typer_parameter(option: DeclaredOption) -> inspect.Parameter:
    """The option as typer declares one: a function's parameter with an annotation."""
    details = option.details
    value_type = option.value_type
    default = inspect.Parameter.empty if option.required else option.default
    if option.choices:
        value_type = _as_enum(option.choices)
        if isinstance(default, str):
            default = value_type(default)
    if option.repeatable:
        value_type = list[value_type]  # type: ignore[valid-type]
    if details.positional:
        declaration = typer.Argument(metavar=details.metavar, help=details.help)
    else:
        declaration = typer.Option(
            option_spelling(option.name),
            metavar=details.metavar,
            help=details.help,
            rich_help_panel=details.panel,
            min=details.min,
            max=details.max,
            show_default=details.show_default or True,
            hidden=details.hidden,
        )
    annotation = Annotated[value_type, declaration]  # type: ignore[valid-type]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _as_enum(choices: tuple[str, ...]) -> Any:
    """Older versions of typer take choices only as an enum."""
    return enum.Enum("Choice", {str(choice): str(choice) for choice in choices}, type=str)


def _settings_from(context: typer.Context, command: Command, values: dict[str, Any]) -> Any:
    """The command's settings, from the values that typer has converted."""
    given = {}
    for option in command.options:
        source = context.get_parameter_source(option.name)
        if source is None or source.name == "DEFAULT":
            continue
        value = values[option.name]
        given[option.name] = option.choice_named(value.value) if option.choices else value
    return build_settings(command.settings_class, given)


def _parse_scan(words: list[str]) -> Any:
    """The scan that follows the options of `survscan slurm`, as a `TypedScan`."""
    from survscan.commands.slurm import TypedScan

    name, *arguments = words
    if name not in SCAN_COMMANDS:
        scans = " or ".join(SCAN_COMMANDS)
        raise UsageError(f"survscan slurm takes its own options and then {scans}, not {quoted(name)}")
    parser = build_parser((name,))
    command = parser.commands[name]
    root = typer.Context(parser, info_name="survscan", **parser.context_settings)
    with command.make_context(name, list(arguments), parent=root) as context:
        settings = command.invoke(context)
        typed_values, _, given = command.make_parser(context).parse_args(args=list(arguments))
    words_by_option = {parameter.name: _typed_words(parameter, typed_values[parameter.name]) for parameter in given}
    return TypedScan(settings.scan_request(), words_by_option)


def _typed_words(parameter: Any, value: Any) -> list[str]:
    """The words that gave an option its value, with the option's name before each use."""
    option = parameter.opts[0]
    if parameter.is_flag:
        return [option]
    words = []
    for use in value if parameter.multiple else [value]:
        words += [option, *use] if parameter.nargs > 1 else [option, use]
    return words
