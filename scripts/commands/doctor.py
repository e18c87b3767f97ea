"""Say what is installed, what is usable and how to fix the rest.

A missing part matters only if you need it. The exit status is 1 if anything is broken.

Example:
  swath doctor
"""

import argparse
import itertools
from dataclasses import asdict

from ...runtime.doctor import diagnose
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    add_json(parser)


def main(args: argparse.Namespace) -> int:
    findings = diagnose()
    lines = []
    for group, members in itertools.groupby(findings, lambda finding: finding.group):
        lines.append(group)
        for each in members:
            lines.append(f"  {each.status:8}{each.name:22}{each.detail}")
            if each.fix:
                lines.append(f"{'':32}{each.fix}")
    show(args, {"findings": [asdict(each) for each in findings]}, "\n".join(lines))
    return int(any(each.status == "broken" for each in findings))
