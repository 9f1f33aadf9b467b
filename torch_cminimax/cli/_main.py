"""The commands, and how their failures reach the user."""

import argparse
import codecs
import gc
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace
from tqdm import tqdm

import torch_cminimax
from torch_cminimax._errors import DivergenceError, EngineError
from torch_cminimax.cli._compare.settings import CompareSettings
from torch_cminimax.cli._flags import Options, add_flags, given_flags
from torch_cminimax.cli._repeats import with_every_use
from torch_cminimax.cli._settings import (
    ExportSettings,
    FitSettings,
    ForgetSettings,
    PredictSettings,
    ReviewSettings,
    RollbackSettings,
)


class Command(NamedTuple):
    purpose: str
    usage: str
    settings: type
    function: str
    """Where to import it from. It is called with the flags that the user gave, by name."""


class _Help(DefaultHelpFormatter):
    """Without types and defaults, which the texts put better."""

    def _get_help_string(self, action: Any) -> str:
        return action.help or ""


class _CommandParser(ArgumentParser):
    def parse_path(self, path: Any, *args: Any, **options: Any) -> Namespace:
        """As UTF-8, where jsonargparse takes the locale's encoding."""
        file = Path(path).expanduser()
        try:
            content = (sys.stdin.buffer.read() if path == "-" else file.read_bytes()).decode("utf-8-sig")
        except UnicodeDecodeError:
            self.error(f"--config {path} is not UTF-8 text. Save it in that encoding.")
        try:
            with chdir(file.parent):  # A file of methods is named from here.
                return self.parse_string(content, file.name, *args, **options)
        except RecursionError:
            self.error(f"--config {path} includes itself.")


COMMANDS = {
    "fit": Command(
        "Train on a file's rows as a stream, or go on with a saved run.",
        "[DATA] [options]",
        FitSettings,
        "torch_cminimax.cli._fit:fit",
    ),
    "rollback": Command(
        "Undo the last fit --resume.", "DIR", RollbackSettings, "torch_cminimax.cli._rollback:rollback"
    ),
    "forget": Command(
        "Delete the rows of some ids from a run, and fit the others.",
        "DIR FILE [options]",
        ForgetSettings,
        "torch_cminimax.cli._forget:forget",
    ),
    "compare": Command(
        "Run several methods on one stream, and write tables and plots.",
        "[DATA] [options]",
        CompareSettings,
        "torch_cminimax.cli._compare.command:compare",
    ),
    "predict": Command(
        "Apply a saved run to a file's rows, and write CSV.",
        "DIR DATA [options]",
        PredictSettings,
        "torch_cminimax.cli._predict:predict",
    ),
    "export": Command(
        "Write a saved run's model as one ONNX file, to serve without torch.",
        "DIR FILE",
        ExportSettings,
        "torch_cminimax.cli._export:export",
    ),
    "report": Command(
        "Write report.html in a run's folder, a page for a reviewer.",
        "DIR",
        ReviewSettings,
        "torch_cminimax.cli._review:review",
    ),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``cminimax`` with these arguments, by default the process's own, and return its exit status."""
    if arguments is None:
        _let_streams_take_any_character()
    try:
        command, given = _parse(sys.argv[1:] if arguments is None else arguments)
        if "" not in sys.path:  # So that a dotted path finds a class in the current folder.
            sys.path.append("")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _load(command, is_the_process=arguments is None)(given)
        sys.stdout.flush()
        if arguments is None:
            gc.freeze()  # The process is about to end, which is sooner done without a last collection.
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("cminimax: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, DivergenceError, EngineError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if type(error) is MemoryError and error.args:  # A method's own refusal.
            return _fail(str(error))
        if isinstance(error, RuntimeError) and "memory" not in str(error):  # torch has no class for this.
            raise
        return _fail("Out of memory. Try a smaller model, --batch-size or --samples-per-stage.")
    return 0


def _let_streams_take_any_character() -> None:
    """A pipe or a file gets UTF-8 and untranslated line breaks. A terminal gets escapes for what it lacks."""
    codecs.register_error("cminimax", _as_given_or_escaped)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not stream.isatty():
                stream.reconfigure(encoding="utf-8", newline="\n")
            stream.reconfigure(errors="cminimax")


def _as_given_or_escaped(error: Any) -> tuple[str | bytes, int]:
    """Bytes of an argument that the locale could not decode go out as they came."""
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeEncodeError:
        return codecs.backslashreplace_errors(error)


def _parse(arguments: Sequence[str]) -> tuple[Command, Options]:
    parser = _parser()
    arguments = _config_first(arguments)
    parsed = parser.parse_args(arguments)
    command = COMMANDS[parsed.command]

    def flags_in(words: Sequence[str]) -> Options:
        return given_flags(parser.parse_args(words)[parsed.command], command.settings)

    given = given_flags(parsed[parsed.command], command.settings)
    return command, with_every_use(given, arguments, command.settings, flags_in)


def _load(command: Command, is_the_process: bool) -> Any:
    if not is_the_process:
        return pkgutil.resolve_name(command.function)
    # The imports make millions of objects that stay, and the collector would walk them for seconds.
    gc.disable()
    function = pkgutil.resolve_name(command.function)
    gc.freeze()
    gc.enable()
    return function


def _fail(message: str) -> int:
    print(f"cminimax: error: {message}", file=sys.stderr)
    return 1


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cminimax",
        description="Continual minimax training: the saddle point of all rows seen.",
        formatter_class=_Help,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {torch_cminimax.__version__}")
    commands = parser.add_subcommands(dest="command")
    for name, command in COMMANDS.items():
        usage = f"cminimax {name} {command.usage}"
        subparser = _CommandParser(description=command.purpose, usage=usage, print_config=None)
        add_flags(subparser, command.settings)
        commands.add_subcommand(name, subparser, help=command.purpose)
    return parser


def _config_first(arguments: Sequence[str]) -> list[str]:
    """jsonargparse lets the later of a flag and a file win, which would pass over a flag in silence."""
    finder = argparse.ArgumentParser("cminimax", add_help=False)
    finder.add_argument("--config", action="append", default=[])
    found, rest = finder.parse_known_args(arguments)
    return [*rest[:1], *(f"--config={file}" for file in found.config), *rest[1:]]


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tqdm.write(f"cminimax: warning: {message}", file=sys.stderr)  # Not on the progress bar's line.
