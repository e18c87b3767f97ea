"""Map info as a transform and a coordinate system."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from ..errors import SwathError, require
from .cube import decoding
from .envi import cube_fields, split_list, write_header
from .map_info import MapInfo, Transform, spelt_out


def locate(info: MapInfo, subject: Path) -> tuple[Transform, str | None]:
    """Return the transform and any WKT. GDAL reads ENVI's fields, as it does for the cube."""
    if info.transform:
        return info.transform, info.wkt
    envi = spelt_out(info.envi)
    text = envi.get("map info", "")
    try:
        # GDAL would take anything that is not a number for 0.
        numbers = np.array(split_list(text)[1:7], float)
        if len(numbers) < 6 or not np.isfinite(numbers).all() or not numbers[4:].all():
            raise ValueError
    except ValueError:
        cause = f"has map info without a tie point and a pixel size: {text[:120]!r}"
        raise SwathError(subject, cause, "Mend the cube's header and run it again.") from None
    rasterio = require("rasterio", "geo", subject)
    with tempfile.TemporaryDirectory() as scratch, rasterio.Env(), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        data = Path(scratch, "pixel.img")
        data.write_bytes(bytes(2))  # GDAL does not open a file of one byte
        write_header(data.with_suffix(".hdr"), {"lines": 1} | cube_fields(2, 1, "u1") | envi)
        with decoding(subject, "ENVI map info"), rasterio.open(data, driver="ENVI") as file:
            known = file.crs and (file.crs.is_projected or file.crs.is_geographic)
            return tuple(file.transform)[:6], file.crs.to_wkt() if known else None
