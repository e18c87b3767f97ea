"""Writes the files that the newest release stores, its results and its interface.

    PYTHONPATH=tests/support RELEASE/.venv/bin/python tests/released/record.py tests/released/0.2.0

Run it with that release installed, never with today's code. All data is synthetic. The folder 0.1.0
is from commit e5f9098, and 0.2.0 is from 2c298d7, which also called itself 0.1.0.
"""

import json
import os
import signal
import socket
import sys
import tarfile
import tempfile
import threading
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from unittest import mock

import interface
import numpy as np
import torch
from detector_weights import seeded_weights
from results import COMPARE, FAMILIES, FP32, RESULTS, TRAIN, made_up_pines, result, swath

from swath.formats import open_cube
from swath.models.detection import design
from swath.models.detection.checkpoint import save_detector
from swath.models.detection.importer import load_detector
from swath.models.detection.network import DetectorNetwork
from swath.runtime import run
from swath.runtime.position.simulator import simulated_autopilot
from swath.runtime.sources import Replay
from swath.train.detection import DetectorRecipe, train_detector
from swath.train.optimisation.journal import Journal

RANDOM = np.random.default_rng(0)
SPECTRA = RANDOM.uniform(300, 3500, (3, 6))
DEMO = "swath.train.experiments.demo"
SMALL_DEMO = {"base_width": 4, "epochs": 60}
SMALL_TOWERS = {"depth": 1, "width": 12, "feature_width": 8, "kernel_length": 8}
CONFIG = """format_version = 1

[run]
model = "model"
source = "camera.hdr"
profile = "camera.npz"
output = "configured"
mode = "continuous"
precision = "fp32"
record = true
timeout = 600

[georef]
output = "configured.tif"
log = "navigation.csv"
fov = 34.0
ground_height = 165.0
boresight = [0.0, 0.0, 0.0]
start_time = 0
line_rate = 10
"""


def write_cube(name, values):
    """From `[lines, samples, bands]`."""
    lines, samples, bands = values.shape
    values.swapaxes(1, 2).astype("<u2").tofile(f"{name}.img")
    wavelengths = ", ".join(str(450 + 80 * band) for band in range(bands))
    Path(f"{name}.hdr").write_text(
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\ndata type = 12\n"
        f"interleave = bil\nbyte order = 0\nwavelength units = nm\nwavelength = {{{wavelengths}}}\n"
    )


def write_objects(folder, seeds, rows, columns):
    """Cubes with a disc or a bar in each cell of a grid, and their annotations."""
    Path(folder).mkdir()
    y, x = np.mgrid[: 48 * rows, : 48 * columns] + 0.5
    images, annotations = [], []
    for seed in seeds:
        kinds = np.zeros(y.shape, int)
        for cell in np.ndindex(rows, columns):
            cy, cx = 48 * np.array(cell) + RANDOM.integers(18, 30, 2)
            kind, size = int(RANDOM.integers(1, 3)), int(RANDOM.integers(11, 15))
            if kind == 1:
                kinds[np.hypot(y - cy, x - cx) < size] = kind
                turns = np.linspace(0, 2 * np.pi, 24, endpoint=False)
                ring, high = size * np.c_[np.cos(turns), np.sin(turns)], size
            else:
                kinds[(abs(y - cy) < 9) & (abs(x - cx) < size)] = kind
                ring, high = np.array([(-size, -9), (size, -9), (size, 9), (-size, 9)]), 9
            annotations.append(
                {
                    "id": len(annotations) + 1,
                    "image_id": seed,
                    "category_id": kind,
                    "bbox": [int(cx) - size, int(cy) - high, 2 * size, 2 * high],
                    "segmentation": [np.add(ring, (cx, cy)).round(1).ravel().tolist()],
                }
            )
        write_cube(
            f"{folder}/{seed}", SPECTRA[kinds, :3] + 64 * RANDOM.integers(2, size=(*y.shape, 1))
        )
        images.append({"id": seed, "file_name": f"{seed}.hdr", "height": len(y), "width": len(y.T)})
    categories = [{"id": 1, "name": "disc"}, {"id": 2, "name": "bar"}]
    whole = {"images": images, "annotations": annotations, "categories": categories}
    Path(f"{folder}.json").write_text(json.dumps(whole))


def store_semantic():
    labels = RANDOM.integers(3, size=(8, 5)).repeat(6, 0).repeat(8, 1)
    scene = (SPECTRA[labels] + RANDOM.normal(0, 40, (*labels.shape, 6))).round()
    np.save("labels.npy", labels.astype(np.uint8) + 1)
    write_cube("scene", scene)
    write_cube("long", np.tile(scene, (100, 1, 1)))
    swath(
        "train scene.hdr --labels labels.npy --arch unet-m-se-prelu --base-width 4 --tile 16 "
        "--epochs 100 --learning-rate 0.01 --class-names soil,water,grass -o unet.pt"
    )
    swath("export unet.pt -o model --calib scene.hdr")
    swath(f"run model scene.hdr -o run --record --mode tiles {FP32}")
    stop, rows = threading.Event(), lambda first, _: first > 200 and stop.set()
    options = {"mode": "tiles", "precision": "fp32", "backend": "onnxruntime"}
    run("model", "long.hdr", "stopped", stop=stop, on_rows=rows, **options)
    assert json.loads(Path("stopped/run.json").read_text())["status"] != "complete"

    dark, gain = RANDOM.uniform(100, 900, (40, 6)), RANDOM.uniform(0.5, 4, (40, 6))
    for name, values in ("camera", scene), ("dark", 0 * scene[:8]), ("white", 0 * scene[:8] + 4000):
        write_cube(name, dark + gain * values)
    swath("calibrate -o camera.npz --model model --dark dark.hdr --white white.hdr --scale 4000")
    Path("flight.toml").write_text(CONFIG)
    track = (f"{t},{52 + t * 1e-4:.4f},5.0,265,0,0,0\n" for t in range(-1, 7))
    Path("navigation.csv").write_text("time,lat,lon,alt,roll,pitch,yaw\n" + "".join(track))


def store_pretrained():
    brief = "pretrain scene.hdr camera.hdr --epochs 2 --batch 2 --tile 32"
    swath(f"{brief} --arch unet-m --base-width 2 -o encoder.safetensors")
    swath(f"{brief} --arch hyperkon-small --base-width 8 -o backbone.pt")
    swath("embed backbone.pt scene.hdr -o patches.npz")


def store_detector():
    """A narrow network is trained, then widened with zeros, which cost the archive nothing."""
    write_objects("strip", [50], 4, 3)
    slim = design.PRESETS["slim-mask-rcnn"]
    rules = replace(slim.rules, proposals=24, detections=8, finest_scale=12)
    small = replace(slim, channels=12, hidden=24, mask_convs=1, rules=rules)
    narrow = replace(design.BACKBONES["slim"], widths=(8, 12, 12, 12))
    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.dict(design.PRESETS, small=small),
        mock.patch.dict(design.BACKBONES, slim=narrow),
    ):
        cubes, trained = f"{scratch}/cubes", f"{scratch}/narrow.pt"
        write_objects(cubes, range(8), 2, 3)
        recipe = DetectorRecipe(600, 3, crop=64, tile=96, learning_rate=4e-3, rois=16, masks=2)
        train_detector(cubes, f"{cubes}.json", trained, arch="small", recipe=recipe)
        found = load_detector(trained)
    wide = DetectorNetwork(3, 2, found.network.design).eval()
    for key, tensor in wide.state_dict().items():
        known = found.network.state_dict()[key]
        tensor.fill_(key.endswith("running_var"))[tuple(map(slice, known.shape))] = known
    save_detector(replace(found, network=wide), Path("slim.pt"))
    swath("export slim.pt -o detector --calib strip")
    swath("run detector strip/50.hdr -o detector_run --coco strip.json")
    swath("run detector strip -o images_run --coco strip.json")


def store_families():
    """An untrained detector of each family whose MODEL has fields of its own."""
    narrow = replace(design.BACKBONES["slim"], blocks=(1, 1, 1, 1), widths=(8, 8, 8, 8))
    trained = load_detector("slim.pt")
    for name in FAMILIES:
        whole = design.PRESETS[f"slim-{name}"]
        rules = replace(whole.rules, proposals=8, detections=4, min_score=0)
        towers = whole.towers and replace(whole.towers, **SMALL_TOWERS)
        if rules.grids:
            rules = replace(rules, grids=replace(rules.grids, min_class_score=0, sides=(4,) * 5))
        if rules.queries:
            rules = replace(rules, box_stds=rules.box_stds[:2], mask_threshold=0.2)
        small = replace(whole, channels=16, hidden=8, rules=rules, towers=towers)
        with (
            tempfile.TemporaryDirectory() as scratch,
            mock.patch.dict(design.BACKBONES, slim=narrow),
        ):
            network = DetectorNetwork(3, 2, small).eval()
            seeded = seeded_weights({key: t.shape for key, t in network.state_dict().items()})
            network.load_state_dict({key: torch.tensor(values) for key, values in seeded.items()})
            save_detector(replace(trained, network=network), Path(scratch, "small.pt"))
            swath(f"export {scratch}/small.pt -o {name} --precision fp32")


def store_training():
    swath("shrink unet.pt --calib scene.hdr --look-ahead 30 --steps 40 -o shrunk.pt")
    swath("export shrunk.pt -o shrunk_model --calib scene.hdr")
    step = Journal.after_step

    def interrupt_halfway(journal, steps):
        if len(journal._losses) == steps // 2:
            signal.raise_signal(signal.SIGINT)
        step(journal, steps)

    with mock.patch.object(Journal, "after_step", interrupt_halfway), suppress(AssertionError):
        swath(TRAIN)
    assert Path("unfinished.pt.resume").exists()

    fine = SPECTRA[RANDOM.integers(3, size=(22, 22)).repeat(3, 0).repeat(3, 1)[:64, :64]]
    write_cube("coarse", fine.reshape(32, 2, 32, 2, 6).mean((1, 3)))
    write_cube("pan", fine.mean(2, keepdims=True))
    with tempfile.TemporaryDirectory() as scratch:
        brief = "--steps 40 --width 4"
        swath(f"sharpen coarse.hdr pan.hdr -o {scratch}/sharp.hdr --train sharpener.pt {brief}")
    with made_up_pines():
        swath(COMPARE)
        with mock.patch.object(
            import_module(DEMO), "RECIPE", replace(import_module(DEMO).RECIPE, **SMALL_DEMO)
        ):
            swath("demo -o demo --line-rate 5000")
    Path("demo/demo.png").unlink()


def store_flight():
    """A flight with a track and finds, and the bytes that its camera and its downlink sent."""
    swath(f"run model scene.hdr -o region_run --lines 16:48 --samples 8:40 --mode tiles {FP32}")
    with open_cube("long.hdr") as cube:
        write_cube("pass", cube.read(0, 192).swapaxes(1, 2))
    Path("link.key").write_text("a secret that is not one\n")
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        autopilot = f"udp://127.0.0.1:{free.getsockname()[1]}"
    with socket.socket(type=socket.SOCK_DGRAM) as ground, simulated_autopilot(autopilot, 50):
        ground.bind(("127.0.0.1", 0))
        swath(
            f"run model pass.hdr -o sortie --line-rate 50 --mode tiles {FP32} "
            f"--confidence --navigation {autopilot} --fov 34 --find water --downlink-key link.key "
            f"--downlink udp://127.0.0.1:{ground.getsockname()[1]}"
        )
        ground.setblocking(False)
        with open("datagrams.hex", "w") as file, suppress(BlockingIOError):
            while True:
                print(ground.recv(2000).hex(), file=file)
    replay = Replay("scene.hdr", 500, port=0, buffer=60)
    threading.Thread(target=replay.play).start()
    with socket.create_connection(("127.0.0.1", int(replay.address.rpartition(":")[2]))) as link:
        link.sendall(b"S")
        Path("camera.tcp").write_bytes(link.makefile("rb").read())


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main(output):
    output.mkdir()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    (output / "interface.json").write_text(interface.as_text(interface.describe()))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        store_semantic()
        store_pretrained()
        store_detector()
        store_families()
        store_training()
        store_flight()
        with tarfile.open(output / "files.tar.xz", "w:xz", preset=9) as archive:
            archive.add(".", filter=anonymous)
        results = {name: result(name) for name in RESULTS}
    (output / "results.json").write_text(interface.as_text(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
