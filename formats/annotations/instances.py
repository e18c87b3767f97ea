"""The objects of a detector's RUN folder: a log that grows in flight, and COCO results from it."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..cubes.growing_image import replace_file, replacing, write_at, writing
from ..errors import SwathError, check_version, parsing
from ..paths import PathLike
from . import rle

FORMAT_VERSION = 1
LOG = "instances.jsonl"
RESULTS = "instances.json"
DRAWN_SCORE = 0.5
"""Objects from this score up are drawn in class maps, pictures, the view and the report."""
_REPAIR = "Copy the RUN folder again."


@dataclass(frozen=True, eq=False)
class Instance:
    """One object. Pixel (line, sample) covers y from line to line + 1, and x likewise.

    `category_id` is COCO's, and `score` runs from 0 to 1.
    """

    category_id: int
    score: float
    box: tuple[float, float, float, float]
    """Left, top, right and bottom: x in samples, y in lines from the start of the flight."""
    mask: rle.Mask
    """A patch `[lines, samples]` whose first pixel is at line `top`, sample `left`."""
    top: int
    left: int
    id: int = 0
    """From 1, in the order reported. 0 until then."""
    name: str = ""
    """The name of its category."""

    @cached_property
    def area(self) -> int:
        """The number of pixels in the mask."""
        return int(np.count_nonzero(self.mask))

    def _shared_fields(self) -> dict[str, Any]:
        x1, y1, x2, y2 = (round(float(edge), 2) for edge in self.box)
        box = [x1, y1, round(x2 - x1, 2), round(y2 - y1, 2)]
        fields = {"id": self.id, "category_id": self.category_id, "score": round(self.score, 5)}
        return fields | {"bbox": box, "area": self.area}

    def to_coco(self, image_id: int | str, lines: int, samples: int) -> dict[str, Any]:
        """Return a COCO result for the image `image_id`, which has `lines` by `samples` pixels."""
        counts = rle.pack(rle.runs_of(self.mask, self.top, self.left, (lines, samples)))
        mask = {"size": [lines, samples], "counts": counts}
        return {"image_id": image_id} | self._shared_fields() | {"segmentation": mask}

    def to_record(self, line: int) -> dict[str, Any]:
        """Return an entry of instances.jsonl, reported with the rows from `line` on."""
        place = {"top": self.top, "left": self.left, "size": list(self.mask.shape)}
        mask = place | {"counts": rle.pack(rle.runs_of(self.mask))}
        return self._shared_fields() | {"line": line, "mask": mask}


def _from_record(record: dict[str, Any], names: Mapping[int, str]) -> Instance:
    x, y, width, height = map(float, record["bbox"])
    stored = record["mask"]
    category = record["category_id"]
    mask, top, left = rle.mask_of(rle.unpack(stored["counts"]), *stored["size"])
    top, left = top + int(stored["top"]), left + int(stored["left"])
    box = (x, y, x + width, y + height)
    score = float(record["score"])
    return Instance(
        category, score, box, mask, top, left, id=int(record["id"]), name=names[category]
    )


def has_instances(folder: PathLike) -> bool:
    return Path(folder, LOG).is_file()


class InstanceReader:
    """Follows the log of a run that is finished, was killed, or is still being written."""

    def __init__(self, folder: PathLike) -> None:
        self.path = Path(folder, LOG)
        if not self.path.is_file():
            raise SwathError(folder, f"has no {LOG}", "Name the RUN folder of a detector.")
        with self.path.open("rb") as file:
            first = file.readline()
        self.offset = len(first)
        with parsing(self.path, _REPAIR):
            header = json.loads(first)
            check_version(self.path, header["format_version"], FORMAT_VERSION)
            self.samples = int(header["samples"])
            self.image_id = header["image_id"]
            self.categories = {int(c["id"]): str(c["name"]) for c in header["categories"]}

    def read(self, before_line: float = float("inf")) -> Iterator[Instance]:
        """Yield the objects added since the last call. A partial line is left for later."""
        with self.path.open("rb") as file:
            file.seek(self.offset)
            # A power cut can leave zeros where the last lines were to go.
            while (text := file.readline()).endswith(b"\n") and b"\0" not in text:
                with parsing(self.path, _REPAIR):
                    record = json.loads(text)
                    if record["line"] >= before_line:
                        return
                    instance = _from_record(record, self.categories)
                self.offset += len(text)
                yield instance


def read_instances(folder: PathLike) -> Iterator[Instance]:
    """Yield every object that a detector's run has reported so far, one at a time.

    Raises SwathError if `folder` is not a detector's RUN folder, or its log is damaged.
    """
    return InstanceReader(folder).read()


def write_results(path: Path, results: Iterable[dict[str, Any]]) -> None:
    """Write a COCO results file atomically, without holding the results in memory."""
    with writing(path), replacing(path) as file:
        file.write(b"[")
        for index, result in enumerate(results):
            file.write((b",\n" if index else b"\n") + json.dumps(result).encode())
        file.write(b"\n]\n")


class InstanceLog:
    """The writer of instances.jsonl. One thread may `append` while another calls `commit`."""

    def __init__(
        self,
        folder: Path,
        samples: int,
        categories: Mapping[int, str],
        image_id: int | str,
        keep: int,
    ) -> None:
        """Open the log, keeping the objects reported with the class map's first `keep` rows."""
        self.path = folder / LOG
        with writing(self.path):
            (folder / RESULTS).unlink(missing_ok=True)
            if not keep:
                listed = [{"id": key, "name": name} for key, name in categories.items()]
                header = {"samples": samples, "image_id": image_id, "categories": listed}
                text = json.dumps({"format_version": FORMAT_VERSION} | header)
                replace_file(self.path, text.encode() + b"\n")
            earlier = InstanceReader(folder)
            self.count = sum(1 for _ in earlier.read(before_line=keep))
            self._file = self.path.open("r+b", buffering=0)
            self._size = self._committed = self._file.truncate(earlier.offset)

    def append(self, line: int, objects: Iterable[Instance]) -> None:
        """Add objects that are written with the class map's rows from `line` on."""
        texts = [json.dumps(each.to_record(line)) + "\n" for each in objects]
        content = "".join(texts).encode()
        with writing(self.path):
            try:
                write_at(self._file, memoryview(content), self._size)
            except OSError:
                self._file.truncate(self._size)
                raise
        self._size += len(content)
        self.count += len(texts)

    def commit(self) -> None:
        if (size := self._size) != self._committed:
            with writing(self.path):
                os.fsync(self._file.fileno())
            self._committed = size

    def finish(self, lines: int, on_progress: Callable[[], None] = lambda: None) -> None:
        """Write the COCO results, for an image of `lines` lines."""
        with writing(self.path):
            self._file.truncate(self._size)
        self.commit()
        log = InstanceReader(self.path.parent)

        def results() -> Iterator[dict[str, Any]]:
            for each in log.read():
                on_progress()
                if each.top + len(each.mask) <= lines:  # unless the rows after it failed
                    yield each.to_coco(log.image_id, lines, log.samples)

        write_results(self.path.with_name(RESULTS), results())

    def close(self) -> None:
        self._file.close()
