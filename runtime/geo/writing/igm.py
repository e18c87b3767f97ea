"""Writes the IGM: an ENVI image of each pixel's x, y and height."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ....formats.cubes.envi import cube_fields, write_header
from ....formats.errors import SwathError
from ....formats.navigation.positions import NO_POSITION
from ....formats.new_file import NewFiles, check_new, new_path, storing
from ....formats.text.values import Values
from ..placing.mesh import Mesh
from ..placing.placement import Indices, system_name


def igm_files(path: Path) -> tuple[Path, Path]:
    """Return the paths of the data and the header, given either. Both must be new."""
    if path.suffix.lower() in (".tif", ".tiff", ".geojson"):
        raise SwathError(path, "is not the name of an ENVI image", "End it in .img or .igm.")
    header = path.suffix.lower() == ".hdr"
    data = path.with_suffix(".img") if header else path
    # NAME.igm usually lies beside a cube, whose header is NAME.hdr.
    files = data, path.with_suffix(".hdr") if data.suffix == ".img" else Path(f"{data}.hdr")
    for each in files:
        check_new(each)
    return files


@contextlib.contextmanager
def writing_igm(
    data: Path, header: Path, mesh: Mesh, together: NewFiles | None = None
) -> Iterator[None]:
    """Write the lines that `mesh` places within this context, so that no ray is cast twice."""
    blank = np.full((3, mesh.samples), NO_POSITION)
    done = 0
    with contextlib.ExitStack() as stack:
        together = together or stack.enter_context(NewFiles())
        header_draft = stack.enter_context(new_path(header, together))
        file = stack.enter_context(stack.enter_context(new_path(data, together)).open("xb"))

        def write(lines: Indices, layers: Values) -> None:
            nonlocal done
            layers[np.isnan(layers)] = NO_POSITION
            for line, positions in zip(lines, layers, strict=True):
                with storing(data):
                    file.writelines([*[blank.data] * (line - done), positions.data])
                done = line + 1

        mesh.on_lines = write
        yield
        for _ in () if done else mesh.blocks(16):  # no map asked for them
            pass
        file.writelines([blank.data] * (len(mesh.lines) - done))
        fields = cube_fields(mesh.samples, 3, np.float64, ignore_value=NO_POSITION)
        about = f"IGM in {system_name(mesh.crs)}, with the ground's own heights in metres"
        fields["description"] = f"{about}. Heights: {mesh.heights}" if mesh.heights else about
        fields["band names"] = ["IGM Map X", "IGM Map Y", "IGM Map Z"]
        fields["y start"] = mesh.lines.start + 1
        fields["coordinate system string"] = mesh.crs.to_wkt("WKT1_ESRI") or mesh.crs.to_wkt()
        write_header(header_draft, {"lines": len(mesh.lines)} | fields)
