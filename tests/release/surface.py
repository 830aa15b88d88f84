"""What a program can rely on: each public callable's parameters, and each command's flags."""

import contextlib
import inspect
import io
import re

import gk_beam as gk
from gk_beam.cli.main import COMMANDS, main


def parameters(thing):
    """As in "sigma", "p=" (optional) and "*seed=" (by keyword only)."""
    found = inspect.signature(thing).parameters.values() if callable(thing) else ()
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in found
        if p.kind is not p.VAR_KEYWORD and not p.name.startswith("_")
    ]


def surface():
    found = {}
    for name in gk.__all__:
        found[name] = parameters(thing := getattr(gk, name))
        ours = [vars(owner) for owner in getattr(thing, "__mro__", ()) if owner.__module__.startswith("gk_beam")]
        beams = {a for owner in getattr(thing, "__mro__", ()) if "apache" in owner.__module__ for a in vars(owner)}
        for attribute in sorted({a for names in ours for a in names if not a.startswith("_")} - beams):
            found[f"{name}.{attribute}"] = parameters(getattr(thing, attribute))
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            main([command, "--help"])
        found[f"gk-beam {command}"] = sorted(
            {f"*{flag}=" for flag in re.findall(r"(?m)^  (--[a-z-]+)", out.getvalue())}
        )
    return dict(sorted(found.items()))
