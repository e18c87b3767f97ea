"""Trains narrow models with real libraries, and keeps each one's ONNX file and its own answer.

    python -m venv zoo-env && zoo-env/bin/pip install -r tests/zoo/requirements.txt
    zoo-env/bin/python tests/zoo/make.py from_keras [NAME ...]

The first argument is a module beside this one, whose `entries(wanted)` yields each file's name,
its graph and its answers. An answer is a map of classes from 0: `tiles`, `whole` (for an image at
once) or `pixels` (for a classifier). Swath itself is not needed here.
"""

import importlib
import lzma
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "support"))


def without_notes(graph):
    """Remove stack traces and the like, which are long and hold the paths of one computer."""
    for part in graph, *graph.node, *graph.input, *graph.output, *graph.value_info:
        part.ClearField("doc_string")
        part.ClearField("metadata_props")
    for weight in graph.initializer:
        weight.ClearField("metadata_props")
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                without_notes(attribute.g)


def main(module, *names):
    entries = importlib.import_module(module).entries
    for name, model, answers in entries(lambda name: not names or name in names):
        without_notes(model.graph)
        packed = lzma.compress(model.SerializeToString())
        (HERE / "files" / f"{name}.onnx.xz").write_bytes(packed)
        answers = {kind: np.asarray(each, np.uint8) for kind, each in answers.items()}
        np.savez_compressed(HERE / "files" / f"{name}.npz", **answers)
        found = len(np.unique(next(iter(answers.values()))))
        print(
            f"{name}: {len(packed) // 1000} kB, {found} classes, {', '.join(answers)}", flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
