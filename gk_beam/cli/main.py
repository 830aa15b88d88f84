"""The `gk-beam` command. It finds the subcommand, parts its flags from Beam's, and turns a failure into one line."""

import argparse
import atexit
import difflib
import gc
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from gk_beam import __version__
from gk_beam.cli.display import console, noise
from gk_beam.runners import options

COMMANDS = {
    "stats": "diversity index and density moments of point files",
    "profile": "the statistics over a range of sigmas, to help choose one",
    "score": "the density and weight of every row",
    "thin": "keep about one of each group of rows that are alike",
    "compare": "what two sets of points share, what is new, and what has drifted",
    "merge": "combine saved sketches",
    "stream": "statistics per window of a Pub/Sub stream",
    "publish": "replay a point file onto a Pub/Sub topic",
}
FAILED = 1
MISUSED = 2  # as argparse has it
INTERRUPTED = 128 + signal.SIGINT  # as shells report it
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's own 700 makes importing Beam markedly slower

_EPILOG = (
    "Beam's options (--runner, --direct_num_workers, --temp_location, ...) pass through. "
    "Put those that only your runner knows after `--`. Set GK_BEAM_DEBUG=1 for tracebacks and Beam's log."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        console.note(f"error: {message} (see `{self.prog} --help`)")
        raise SystemExit(MISUSED)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status."""
    if argv is None:
        _own_the_process()
    try:
        with noise.quiet():
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return status
    except SystemExit as stop:
        if isinstance(stop.code, str):
            console.note(f"error: {stop.code}")
            return FAILED
        return stop.code or 0
    except BrokenPipeError:
        # The reader has gone, as in `gk-beam ... | head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (Exception, KeyboardInterrupt) as error:
        if _is_interrupt(error):
            console.note("interrupted")
            return INTERRUPTED
        if noise.debugging():
            raise
        console.note(f"error: {console.explain(error)}")
        return FAILED


def _is_interrupt(error: BaseException | None) -> bool:
    """Beam and numba each wrap a Ctrl-C that lands in their code in an error of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _own_the_process() -> None:
    # Spares the cycle collector from walking Beam's and numba's objects again and again, and once more at exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    if not noise.debugging():
        logging.getLogger().addHandler(logging.NullHandler())  # Beam also logs as it stops its servers at exit


def _dispatch(argv: list[str]) -> int:
    name = _command(argv[:1])
    module = importlib.import_module(f"gk_beam.cli.commands.{name}")
    parser = _Parser(prog=f"gk-beam {name}", description=module.__doc__, epilog=_EPILOG, allow_abbrev=False)
    module.add_arguments(parser)
    ours, beam_args = _separate(parser, argv[1:])
    args = parser.parse_intermixed_args(ours)
    if beam_args:
        from gk_beam.files import remote

        remote.filesystems().set_options(options.pipeline_options(beam_args))  # such as an endpoint
    return int(module.run(args, beam_args))


def _command(argv: list[str]) -> str:
    parser = _Parser(
        prog="gk-beam",
        usage="gk-beam COMMAND [options]",
        description="How many really different points are there, and how crowded are they?\n\ncommands:\n"
        + "\n".join(f"  {name:<9} {summary}" for name, summary in COMMANDS.items()),
        epilog="New to a file? Start with `gk-beam profile FILE`.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gk-beam {__version__}")
    parser.add_argument("command", nargs="?", choices=COMMANDS, help=argparse.SUPPRESS)
    command: str | None = parser.parse_args(argv).command
    if command is None:
        parser.error(f"give a command: {', '.join(COMMANDS)}")
    return command


def _separate(parser: argparse.ArgumentParser, argv: list[str]) -> tuple[list[str], list[str]]:
    """Splits the command's arguments from Beam's.

    `parse_known_args` would take the X of `--runner X` for a file, and Beam ignores options that it does not know.
    """
    known = parser._option_string_actions
    if "--help" in argv or "-h" in argv:
        return ["--help"], []
    ours: list[str] = []
    theirs: list[str] = []
    tokens = iter(argv)
    for token in tokens:
        flag, equals, _ = token.partition("=")
        if token == "--":
            theirs.extend(tokens)
        elif not token.startswith("--") or flag in known:
            ours.append(token)
        elif flag in options.beam_flags():
            theirs.append(token)
            if not equals and options.beam_flags()[flag]:
                value = next(tokens, None)
                if value is None or value.startswith("--"):
                    parser.error(f"argument {flag}: expected one argument")
                theirs.append(value)
        else:
            close = difflib.get_close_matches(flag, [*known, *options.beam_flags()], n=1)
            parser.error(f"unknown option {flag}" + (f"; did you mean {close[0]}?" if close else ""))
    if theirs:
        options.check_values(theirs, parser.error)
    return ours, theirs


if __name__ == "__main__":
    sys.exit(main())
