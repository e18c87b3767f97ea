"""Declares a run's options. Each is one field of a frozen group, with its help and its scope.

The command line, the config file, the Python keywords and the manual are all made from the groups.
"""

import inspect
import logging
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator, Sequence
from dataclasses import Field, dataclass, field, fields
from enum import Enum
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from ..formats.errors import SwathError

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])


class InputKind(Enum):
    """Where a run's lines come from."""

    FILE = "a finished file"
    FOLLOWED = "files that are followed"
    STDIN = "standard input"
    TCP = "TCP"
    CAMERA = "a camera"
    OPEN = "a source that is already open"
    PUSHED = "a Stream"
    IMAGES = "a folder of images"


class Scope(NamedTuple):
    """The inputs for which an option means something."""

    words: str
    inputs: frozenset[InputKind]


def only_for(words: str, *inputs: InputKind) -> Scope:
    return Scope(words, frozenset(inputs))


ANY_INPUT = only_for("any input", *InputKind)
FLIGHT_LINES = Scope("a flight line", ANY_INPUT.inputs - {InputKind.IMAGES})


@dataclass(frozen=True)
class Declaration:
    help: str
    metavar: str | None = None
    """Stands for the value in the help. An option with neither this nor `choices` is a switch."""
    parse: Callable[[str], Any] | None = None
    """Turns the command line's text into the value."""
    choices: Sequence[str] | None = None
    scope: Scope = FLIGHT_LINES
    needs: str | None = None
    """Another option, without which this one means nothing."""
    tolerated: bool = False
    """Whether a flight line that has no use for it gets a warning in place of an error. That is for
    limits, which one config file may give to both a flight and the rerun of its recording."""


def option(default: Any, help: str, metavar: str | None = None, **details: Any) -> Any:
    """Declare a field of an `OptionGroup`. The other arguments are the fields of `Declaration`."""
    return field(default=default, metadata={Declaration: Declaration(help, metavar, **details)})


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """Options that belong together. A class that inherits several groups holds all of theirs."""

    title: ClassVar[str]
    """Heads the group's own options in the help."""

    def __post_init__(self) -> None:
        for each, declaration in self.declared():
            value = _plain_value(each.name, getattr(self, each.name), declaration)
            object.__setattr__(self, each.name, value)

    @classmethod
    def declared(cls) -> Iterator[tuple["Field[Any]", Declaration]]:
        """Yield every option, group by group in the order of inheritance."""
        by_name = {each.name: each for each in fields(cls) if Declaration in each.metadata}
        for group in cls.__mro__:
            for name in inspect.get_annotations(group):
                if name in by_name:
                    yield by_name[name], by_name[name].metadata[Declaration]

    def values(self, group: type["OptionGroup"]) -> dict[str, Any]:
        """Return the values of those options that `group` has, as keywords."""
        return {each.name: getattr(self, each.name) for each, _ in group.declared()}

    def given(self) -> dict[str, Declaration]:
        """Return the options that differ from their defaults."""
        return {
            each.name: declaration
            for each, declaration in self.declared()
            if not _is_default(getattr(self, each.name), each.default)
        }

    def out_of_scope(self, kind: InputKind) -> list[str]:
        """Name the options that were given, and mean nothing for this kind of input."""
        return [name for name, each in self.given().items() if kind not in each.scope.inputs]

    def check(self, source: object, kind: InputKind) -> None:
        """Raise SwathError for an option that a run from this `source` would otherwise ignore."""
        given = self.given()
        for name, each in given.items():
            if kind is InputKind.IMAGES and kind not in each.scope.inputs:
                cause = f"is for a flight line, not {kind.value}"
                raise SwathError(flag(name), cause, "Leave it out, or use swath batch.")
            if kind not in each.scope.inputs:
                cause = f"{flag(name)} is only for {each.scope.words}"
                error = SwathError(source, cause, "Leave it out.")
            elif each.needs and each.needs not in given:
                cause = f"is only for {flag(each.needs)}"
                error = SwathError(flag(name), cause, "Add that, or leave it out.")
            else:
                continue
            if not each.tolerated:
                raise error
            log.warning("%s: %s, so it has no effect", error.subject, error.cause)


def _plain_value(name: str, value: Any, declaration: Declaration) -> Any:
    """Return a caller's value in the types that JSON holds. Text is read as on the command line."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or not declaration.parse:
        return value
    if isinstance(value, tuple | list):
        return tuple(_plain_number(name, each, declaration) for each in value)
    if not isinstance(value, str):
        return _plain_number(name, value, declaration)
    try:
        return declaration.parse(value)
    except (ArgumentTypeError, ValueError) as error:
        raise SwathError(flag(name), str(error), f"Give {declaration.metavar}.") from None


def _plain_number(name: str, value: Any, declaration: Declaration) -> int | float:
    if not isinstance(value, Real):
        raise SwathError(flag(name), f"cannot be {value!r}", f"Give {declaration.metavar}.")
    return int(value) if isinstance(value, Integral) else float(value)


def _is_default(value: Any, default: Any) -> bool:
    return value is None or (isinstance(value, str | int | float) and value in (default, ""))


def takes(
    group: type[OptionGroup], kind: InputKind | None = None
) -> Callable[[Function], Function]:
    """Show a group's options in a function's signature, in place of its last `**keywords`.

    With a `kind` of input, only those that apply to it are shown.
    """

    def decorate(function: Function) -> Function:
        own = inspect.signature(function)
        keywords = [
            inspect.Parameter(
                each.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=each.default,
                annotation=each.type,
            )
            for each, declaration in group.declared()
            if kind is None or kind in declaration.scope.inputs
        ]
        parameters = [*list(own.parameters.values())[:-1], *keywords]
        function.__dict__.update(__signature__=own.replace(parameters=parameters), options=group)
        return function

    return decorate
