"""What users do with their stored files, through the public interface alone.

`record.py` runs each function with the release, and the tests run it again with today's code. Each
is called in a folder that holds the stored files, and returns what JSON can hold.
"""

import contextlib
import io
import json
import socket
import tempfile
import threading
import time
import urllib.error
import urllib.request
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch

from swath.formats import open_cube, open_labels
from swath.models import load_checkpoint
from swath.runtime import read_instances
from swath.runtime.downlink import Receiver
from swath.runtime.monitor import View
from swath.runtime.position import read_finds
from swath.scripts.main import main
from swath.train import Embeddings, embed

FP32 = "--precision fp32 --backend onnxruntime"
FAMILIES = "panet", "pointrend", "queryinst", "solo", "solov2"
TRAIN = (
    "train scene.hdr --labels labels.npy --arch unet-m --base-width 2 --tile 16 --epochs 4 "
    "--learning-rate 0.0001 --resume -o unfinished.pt"
)
COMPARE = "compare -o comparison --arch unet-m --epochs 4 --base-width 2 --no-speed"


def swath(words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*words.split(), "--json"]) == 0, words
    return json.loads(out.getvalue())


def new_name():
    return f"{tempfile.mkdtemp(dir='.')}/new"


def class_map(folder):
    """The last lines, each as a string of digits in base 36."""
    rows = open_labels(folder).values[-48:]
    return {"map": ["".join(np.base_repr(value, 36) for value in row) for row in rows]}


def objects(folder):
    sure = (each for each in read_instances(folder) if each.score > 0.6)
    found = sorted(sure, key=lambda each: (sum(each.box[1::2]) // 96, each.box[0]))
    return [{"name": each.name, "box": list(each.box), "area": each.area} for each in found]


def flight(words, read=class_map):
    swath(f"run {words} -o {(folder := new_name())}")
    return read(folder)


def exported(checkpoint, words, read=class_map):
    swath(f"export {checkpoint} -o {(model := new_name())}")
    return flight(f"{model} {words} {FP32}", read)


def checkpoint(path):
    found = load_checkpoint(path, pretrained=True)
    ramp = torch.linspace(-1, 1, found.bands * 32 * 32).reshape(1, -1, 32, 32)
    with torch.no_grad():
        logits = found.network(ramp)[0, :, ::11, ::11].flatten().tolist()
    names = "arch", "bands", "classes", "tile", "class_names", "wavelengths_nm", "pretext"
    facts = {name: getattr(found, name) for name in names}
    return facts | {"normalisation": found.normalisation.to_json(), "logits": logits}


def stored_embeddings():
    with np.load("patches.npz") as file:
        stored = Embeddings(file["vectors"], file["corners"], int(file["tile"]))
    fresh = embed("backbone.pt", "scene.hdr", device="cpu")
    # Vectors stored earlier are of use only beside new ones from the same checkpoint.
    return {"like": stored.like(3, 3, 2), "cosines": (stored.vectors * fresh.vectors).sum(1)}


def resumed():
    report = swath(f"run model long.hdr -o stopped --resume --mode tiles {FP32}")
    return class_map("stopped") | {"status": report["status"]}


def configured():
    report = swath("run --config flight.toml")
    swath("georef configured --config flight.toml")
    with open_cube("configured.tif") as placed:
        size = [placed.lines, placed.samples]
    return class_map("configured") | {"mode": report["mode"], "size": size}


def summed_up(folder):
    return "complete" in Path(swath(f"report {folder} -o {new_name()}.html")["report"]).read_text()


def best_scores(folder):
    """An untrained detector's boxes mean nothing, but its scores depend on every stage."""
    return sorted((each.score for each in read_instances(folder)), reverse=True)[:2]


def made_up_pines():
    """A synthetic scene in the place of Indian Pines."""
    random = np.random.RandomState(0)
    labels = random.randint(1, 17, (8, 8)).repeat(9, 0).repeat(9, 1)
    values = random.randint(300, 3500, (17, 4))[labels] + 64 * random.randint(0, 2, (72, 72, 1))
    scene = SimpleNamespace(tensor=values, ticks=(labels, (450.0, 550.0, 650.0, 750.0)))
    return mock.patch("tensorly.datasets.load_indian_pines", lambda: scene)


def demo():
    with made_up_pines():
        report = swath("demo -o demo --line-rate 5000")
    return class_map(report["run"]) | {"split": report["split"]}


def comparison():
    with made_up_pines():
        return swath(COMPARE)


def training_resumed():
    """The first half of the losses is the stored run's, whatever this CPU's rounding."""
    with mock.patch("logging.Logger.info") as told:
        swath(TRAIN)
    steps = [call.args[-1] for call in told.call_args_list if call.args[0].startswith("Resuming")]
    return {"resumed after": steps, "classes": load_checkpoint("unfinished.pt").classes}


def sharpened():
    swath(f"sharpen coarse.hdr pan.hdr -o {(name := new_name())}.hdr --model sharpener.pt")
    with open_cube(f"{name}.hdr") as cube:
        return cube.read(0, 64).reshape(8, 8, 6, 8, 8).mean((1, 2, 4))


def finds(folder):
    found = sorted(read_finds(folder), key=lambda each: each.id)
    return [each.to_line().decode() for each in found]


def placed(folder):
    maps = swath(f"georef {folder} -o {new_name()}.tif")
    corner = maps["transform"][2], maps["transform"][5]
    return {"crs": maps["crs"], "lines": maps["lines_placed"], "corner": corner}


def received():
    folder, years = new_name(), 1e10
    with Receiver("udp://127.0.0.1:0", folder, key_file="link.key", max_age=years) as receiver:
        place = "127.0.0.1", int(receiver.address.rpartition(":")[2])
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for line in Path("datagrams.hex").read_text().split():
                sender.sendto(bytes.fromhex(line), place)
        got = receiver.receive(5)
    counts = {name: getattr(got, name) for name in ("status", "lines_exact", "datagrams")}
    return class_map(folder) | counts | {"finds": finds(folder), "placed": placed(folder)}


def flown_over_tcp():
    def send():
        with server.accept()[0] as link:
            link.sendall(Path("camera.tcp").read_bytes())
            link.makefile("rb").read()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=send, daemon=True).start()
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        return flight(f"model {address} --max-delay 60 --mode tiles {FP32}")


def viewed():
    """Each route answers, with these types, and with these keys and metrics."""

    def get(route):
        for _ in range(100):
            with (
                contextlib.suppress(urllib.error.HTTPError),
                opener.open(view.url + route) as reply,
            ):
                return reply.headers["Content-Type"], reply.read().decode()
            time.sleep(0.1)
        raise TimeoutError(route)

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with View("sortie", "0") as view:
        replies = {route: get(route) for route in ("", "health", "metrics", "update")}
    metrics = (line for line in replies["metrics"][1].splitlines() if line.startswith("# TYPE"))
    return {
        "types": {route: kind for route, (kind, _) in replies.items()},
        "metrics": dict.fromkeys(metrics),
        **{route: dict.fromkeys(json.loads(replies[route][1])) for route in ("health", "update")},
    }


RESULTS = {
    **{
        f"MODEL {mode} {precision} {backend}": partial(
            flight, f"model scene.hdr --mode {mode} --precision {precision} --backend {backend}"
        )
        for mode in ("tiles", "continuous")
        for precision, backend in [
            *(("fp32", name) for name in ("onnxruntime", "openvino")),
            *(("int8", name) for name in ("onnxruntime", "openvino", "native")),
        ]
    },
    "MODEL by default": partial(flight, "model scene.hdr"),
    **{
        f"detector MODEL {precision}": partial(
            flight, f"detector strip/50.hdr --precision {precision}", objects
        )
        for precision in ("fp32", "int8")
    },
    **{
        f"info {name}": partial(swath, f"info {name}")
        for name in ("model", "detector", "run", "detector_run", "images_run", "stopped")
    },
    "RUN scored": partial(swath, "eval run labels.npy"),
    "RUN summed up": partial(summed_up, "run"),
    "RUN's recording": partial(flight, f"model run/raw.hdr --mode tiles {FP32}"),
    "RUN resumed": resumed,
    "detector RUN read": partial(objects, "detector_run"),
    "detector RUN scored": partial(swath, "eval detector_run strip.json"),
    "detector RUN summed up": partial(summed_up, "detector_run"),
    "RUN of images scored": partial(swath, "eval images_run strip.json"),
    "profile": partial(flight, f"model camera.hdr --profile camera.npz --mode tiles {FP32}"),
    "config": configured,
    **{
        f"checkpoint {name}": partial(checkpoint, name)
        for name in ("unet.pt", "encoder.safetensors", "backbone.pt")
    },
    "checkpoint exported": partial(exported, "unet.pt", "scene.hdr --mode tiles"),
    "detector checkpoint exported": partial(exported, "slim.pt", "strip/50.hdr", objects),
    "embeddings": stored_embeddings,
    # Release 0.1.0 has none of the rest.
    "detector MODEL streamed": partial(flight, "detector strip/50.hdr --mode continuous", objects),
    **{
        f"{name} MODEL": partial(flight, f"{name} strip/50.hdr {FP32}", best_scores)
        for name in FAMILIES
    },
    "checkpoint shrunk.pt": partial(checkpoint, "shrunk.pt"),
    "shrunk MODEL": partial(flight, "shrunk_model scene.hdr"),
    "training resumed": training_resumed,
    "sharpener": sharpened,
    "demo": demo,
    "comparison": comparison,
    "RUN of a region scored": partial(swath, "eval region_run labels.npy"),
    "info sortie": partial(swath, "info sortie"),
    "sortie's finds": partial(finds, "sortie"),
    "sortie placed": partial(placed, "sortie"),
    "sortie summed up": partial(summed_up, "sortie"),
    "sortie viewed": viewed,
    "downlink's datagrams": received,
    "TCP framing": flown_over_tcp,
}


def result(name):
    return json.loads(json.dumps(RESULTS[name](), default=lambda value: value.tolist()))
