"""The public interface as data, and what a change to it would break."""

import argparse
import dataclasses
import importlib
import inspect
import json
import runpy
from unittest import mock

import pytest

from swath.scripts.main import COMMANDS, main

# What the newest release exports, and the further names that its manual gives.
_PACKAGES = """bench calib export formats metrics models runtime runtime.batch runtime.downlink
    runtime.geo runtime.monitor runtime.position runtime.sharpening runtime.sources train
    train.detection"""
_NAMES = "swath.export.engine.build_engine", "swath.formats.normalisation.Normalisation"
_PROGRAMS = """bench.confidence bench.deep_unets bench.detector_grid bench.detector_strip
    bench.downlink bench.ingest bench.patches bench.soak bench.terrain bench.view
    train.experiments.detector_ablation"""
_PROTOCOLS = "__enter__", "__exit__", "__iter__", "__len__", "__call__"


def _parser_of(start):
    """The parser that `start` builds, caught before it parses."""
    stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True)
    with stop as parse, pytest.raises(StopIteration):
        parse.side_effect = StopIteration
        start()
    return parse.call_args.args[0]


def _command(parser):
    def takes(action):
        repeats = action.nargs in ("+", "*")
        return {
            "is a switch": action.nargs == 0,
            "choices": sorted(map(str, action.choices or ())),
        } | ({"repeats": True} if repeats else {})

    places = [action for action in parser._actions if not action.option_strings]
    named = {flag: action for action in parser._actions for flag in action.option_strings}
    named |= {f"argument {place}": action for place, action in enumerate(places, 1)}
    return {
        "takes": {name: takes(action) for name, action in named.items()},
        "needs": [name for name, action in named.items() if action.required],
    }


def _call(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with the built-in constructor
        return {}
    named = [
        each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    places = [each.name for each in named if each.kind is not each.KEYWORD_ONLY]
    return {
        "takes": {each.name: {} for each in named},
        "places": {name: place for place, name in enumerate(places)},
        "needs": [each.name for each in named if each.default is each.empty],
    }


def _python(name):
    module, _, attribute = name.rpartition(".")
    value = getattr(importlib.import_module(module), attribute)
    facts = _call(value)
    if inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("swath")]
        names = {key for base in own for key in vars(base)}
        if dataclasses.is_dataclass(value):
            names |= {field.name for field in dataclasses.fields(value)}
        facts["has"] = {
            key: _call(member) if inspect.isfunction(member := getattr(value, key, None)) else {}
            for key in sorted(names)
            if not key.startswith("_") or key in _PROTOCOLS
        }
    return facts


def entry(name):
    """The facts of one command, program or Python name."""
    last = name.split()[-1]
    if name.startswith("swath "):
        (commands,) = _parser_of(lambda: main([last]))._subparsers._group_actions
        return _command(commands.choices[last])
    if name.startswith("python -m "):
        return _command(_parser_of(lambda: runpy.run_module(last, run_name="__main__")))
    return _python(name)


def describe():
    packages = [importlib.import_module(f"swath.{name}") for name in _PACKAGES.split()]
    names = [f"swath {command}" for command in COMMANDS]
    names += [f"python -m swath.{name}" for name in _PROGRAMS.split()]
    names += [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    return {name: entry(name) for name in [*names, *_NAMES]}


def breaks(before, now, where=""):
    """Sentences, one for each way in which a program written for `before` could fail `now`."""
    for key, old in before.items():
        if key not in now:
            yield f"{where} {key}: is gone"
        elif isinstance(old, dict):
            yield from breaks(old, now[key], f"{where} {key}")
        elif key == "needs":
            yield from (f"{where}: now needs {name}" for name in now[key] if name not in old)
        elif key == "choices":
            yield from (f"{where}: refuses {it}" for it in old if now[key] and it not in now[key])
        elif old != now[key]:
            yield f"{where} {key}: was {old}, is {now[key]}"


def as_text(entries):
    """JSON with an entry on each line."""
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
