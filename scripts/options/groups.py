"""Makes a command's flags from the groups of options that the runtime declares."""

import argparse
import inspect
from collections.abc import Container
from typing import Any, TypeVar

from ...runtime.options import OptionGroup, flag

Options = TypeVar("Options", bound=OptionGroup)


def add_options(
    parser: argparse.ArgumentParser,
    options: type[OptionGroup],
    listed: Container[str] | None = None,
) -> dict[str, Any]:
    """Add a flag for each option, and return the sections of the help by their titles.

    If only some are `listed` there, the others are accepted all the same.
    """
    titles = {
        name: group.title
        for group in options.__mro__
        if issubclass(group, OptionGroup)
        for name in inspect.get_annotations(group)
        if name != "title"
    }
    sections = {title: parser.add_argument_group(title) for title in dict.fromkeys(titles.values())}
    for field, declaration in options.declared():
        about = declaration.help
        details = dict[str, Any](action="store_true")
        if declaration.metavar or declaration.choices:
            details = {"metavar": declaration.metavar, "type": declaration.parse}
            details |= {"choices": declaration.choices, "default": field.default}
        if isinstance(field.default, float):
            about += f" (default: {field.default:g})"
        if listed is not None and field.name not in listed:
            about = argparse.SUPPRESS
        sections[titles[field.name]].add_argument(flag(field.name), help=about, **details)
    return sections


def options_from(args: argparse.Namespace, options: type[Options]) -> Options:
    return options(**{field.name: getattr(args, field.name) for field, _ in options.declared()})
