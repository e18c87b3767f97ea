"""Has the real TensorRT-RTX build what the stand-in is asked to, so that it cannot flatter a graph.

Run as a program, it builds the ONNX model on standard input and prints why it could not.
"""

import hashlib
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path


def refusal(graph, without_plugins, formats):
    """Why TensorRT-RTX does not build the graph; None if it does, or if it is not installed.

    It has no plugins, so it is given `without_plugins()`. `formats` names the format of each input
    and output. What it has built once is remembered.
    """
    if not (library := importlib.util.find_spec("tensorrt_rtx")):
        return None
    stamp = f"{library.origin} {os.stat(library.origin).st_mtime_ns} {formats}".encode()
    folder = Path(tempfile.gettempdir(), f"swath-built-by-rtx-{os.getuid()}")
    built = folder / hashlib.sha256(stamp + graph).hexdigest()
    if built.exists():
        return None
    # It must not find a stand-in for the driver.
    settings = {k: v for k, v in os.environ.items() if k not in ("LD_LIBRARY_PATH", "PYTHONPATH")}
    command = [sys.executable, __file__, json.dumps(formats)]
    done = subprocess.run(command, input=without_plugins(), capture_output=True, env=settings)
    if done.returncode:
        return f"TensorRT-RTX says: {(done.stdout or done.stderr).decode()[-600:]}"
    folder.mkdir(exist_ok=True)
    built.touch()
    return None


def _build(graph, formats):
    import tensorrt_rtx as trt

    class Logger(trt.ILogger):
        def log(self, severity, message):
            if severity in (trt.ILogger.Severity.INTERNAL_ERROR, trt.ILogger.Severity.ERROR):
                print(message)

    builder = trt.Builder(logger := Logger())
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser, config = trt.OnnxParser(network, logger), builder.create_builder_config()
    config.num_compute_capabilities = 1
    config.set_compute_capability(trt.ComputeCapability.SM86, 0)
    if not parser.parse(graph):
        return False
    inputs = map(network.get_input, range(network.num_inputs))
    for tensor in (*inputs, *map(network.get_output, range(network.num_outputs))):
        wanted = getattr(trt.TensorFormat, formats.get(tensor.name, "LINEAR"))
        tensor.allowed_formats = 1 << int(wanted)
    return builder.build_serialized_network(network, config) is not None


if __name__ == "__main__":
    sys.exit(not _build(sys.stdin.buffer.read(), json.loads(sys.argv[1])))
