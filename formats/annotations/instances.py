"""The objects of a detector's RUN folder: a log that grows in flight, and COCO results from it."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..cubes.growing_image import draft_of, replace_file, writing
from ..errors import SwathError, first_line
from ..paths import PathLike
from . import rle

FORMAT_VERSION = 1
LOG, RESULTS = "instances.jsonl", "instances.json"
DRAWN_SCORE = 0.5
"""Objects from this score up are drawn in class maps, pictures, the view and the report."""
_DAMAGE = (ValueError, TypeError, KeyError, OverflowError, RecursionError)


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
    """Of its category."""

    @cached_property
    def area(self) -> int:
        """Of the mask, in pixels."""
        return int(np.count_nonzero(self.mask))

    def _shared_fields(self) -> dict[str, Any]:
        x1, y1, x2, y2 = (round(float(edge), 2) for edge in self.box)
        box = [x1, y1, round(x2 - x1, 2), round(y2 - y1, 2)]
        fields = {"id": self.id, "category_id": self.category_id, "score": round(self.score, 5)}
        return fields | {"bbox": box, "area": self.area}

    def to_coco(self, image_id: int | str, lines: int, samples: int) -> dict[str, Any]:
        """As a COCO result for the image `image_id`, which has `lines` by `samples` pixels."""
        counts = rle.pack(rle.runs_of(self.mask, self.top, self.left, (lines, samples)))
        mask = {"size": [lines, samples], "counts": counts}
        return {"image_id": image_id} | self._shared_fields() | {"segmentation": mask}

    def to_record(self, line: int) -> dict[str, Any]:
        """As an entry of instances.jsonl, reported with the rows from `line` on."""
        place = {"top": self.top, "left": self.left, "size": list(self.mask.shape)}
        mask = place | {"counts": rle.pack(rle.runs_of(self.mask))}
        return self._shared_fields() | {"line": line, "mask": mask}


def _from_record(record: dict[str, Any], names: Mapping[int, str]) -> Instance:
    x, y, width, height = map(float, record["bbox"])
    stored, category = record["mask"], record["category_id"]
    mask, top, left = rle.mask_of(rle.unpack(stored["counts"]), *stored["size"])
    top, left = top + int(stored["top"]), left + int(stored["left"])
    box = (x, y, x + width, y + height)
    score = float(record["score"])
    return Instance(category, score, box, mask, top, left, int(record["id"]), names[category])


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
        try:
            header = json.loads(first)
            if header["format_version"] > FORMAT_VERSION:
                cause = f"has format version {header['format_version']}; this Swath reads up to"
                raise SwathError(self.path, f"{cause} {FORMAT_VERSION}", "Upgrade Swath.")
            self.samples = int(header["samples"])
            self.image_id = header["image_id"]
            self.categories = {int(c["id"]): str(c["name"]) for c in header["categories"]}
        except _DAMAGE as error:
            raise self._damaged(error) from error

    def read(self, before_line: float = float("inf")) -> Iterator[Instance]:
        """The objects added since the last call. A line that is not whole yet is left for later."""
        with self.path.open("rb") as file:
            file.seek(self.offset)
            # A power cut can leave zeros where the last lines were to go.
            while (text := file.readline()).endswith(b"\n") and b"\0" not in text:
                try:
                    record = json.loads(text)
                    if record["line"] >= before_line:
                        return
                    instance = _from_record(record, self.categories)
                except _DAMAGE as error:
                    raise self._damaged(error) from error
                self.offset += len(text)
                yield instance

    def _damaged(self, error: Exception) -> SwathError:
        gist = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        return SwathError(self.path, f"is damaged: {gist}", "Copy the RUN folder again.")


def read_instances(folder: PathLike) -> Iterator[Instance]:
    """Every object that a detector's run has reported so far, one at a time.

    Raises SwathError if `folder` is not a detector's RUN folder, or its log is damaged.
    """
    return InstanceReader(folder).read()


def write_results(path: Path, results: Iterable[dict[str, Any]]) -> None:
    """A COCO results file that appears whole, written without holding the results in memory."""
    draft = draft_of(path)
    try:
        with writing(path), draft.open("w", encoding="ascii") as file:
            file.write("[")
            for index, result in enumerate(results):
                file.write((",\n" if index else "\n") + json.dumps(result))
            file.write("\n]\n")
            file.flush()
            os.fsync(file.fileno())
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class InstanceLog:
    """One thread may `append` while another calls `commit`."""

    def __init__(
        self,
        folder: Path,
        samples: int,
        categories: Mapping[int, str],
        image_id: int | str,
        keep: int,
    ) -> None:
        """Objects that were reported with the first `keep` rows of the class map are kept."""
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
        """`line` is the first of the class map's rows that are written with them."""
        texts = [json.dumps(each.to_record(line)) + "\n" for each in objects]
        rest = memoryview("".join(texts).encode())
        offset = self._size
        with writing(self.path):
            while rest:
                done = os.pwrite(self._file.fileno(), rest, offset)
                rest, offset = rest[done:], offset + done
        self._size = offset
        self.count = self.count + len(texts)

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
