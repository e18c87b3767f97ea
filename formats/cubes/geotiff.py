"""TIFF and GeoTIFF, through rasterio."""

import contextlib
import html
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError, require
from ..limits import MAX_HEADER_BYTES
from ..text.decoding import read_text
from .cube import BLOCK_BYTES, BlockCube, decoding
from .map_info import MapInfo
from .scaling import scaling_of
from .wavelengths import from_band_names, to_nanometres

# Left alone, GDAL keeps what it has decoded until that fills a twentieth of the machine's memory.
_CACHE_BYTES = 32 << 20


class TiffCube(BlockCube):
    format = "GeoTIFF"
    _mask: tuple[int, NDArray[np.bool_]] = (0, np.empty((0, 0), bool))

    def __init__(self, path: Path) -> None:
        self._rasterio = require("rasterio", "files", path)
        # Outside an Env, GDAL prints its complaints straight to standard error.
        with decoding(path, self.format), self._rasterio.Env(), contextlib.ExitStack() as stack:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", self._rasterio.errors.NotGeoreferencedWarning)
                # An absolute path and one driver: GDAL would take other names for addresses.
                file = self._rasterio.open(path.absolute(), driver="GTiff")
            stack.callback(file.close)
            super().__init__(path, file.height, file.width, file.count, np.dtype(file.dtypes[0]))
            if file.subdatasets:
                cause = f"holds {len(file.subdatasets)} pages, not one image of several bands"
                raise SwathError(path, cause, "Stack the pages as bands, or save it as ENVI.")
            self._file = file
            self._chunk_lines = file.block_shapes[0][0]
            self._check_end()
            self._alpha = self._has_alpha()
            # A picture's alpha stays its second or fourth band, which a network may well read.
            self.bands -= self._alpha and file.count > 4
            flags = {flag.name for flag in file.mask_flag_enums[0]}
            self.masked = self._alpha or ("per_dataset" in flags and "alpha" not in flags)
            self.ignore_value = file.nodata
            self.wavelengths_nm = self._wavelengths()
            self.map_info = self._map_info()
            self.class_names = self._class_names()
            self.scaling = scaling_of(
                self.bands, file.scales[: self.bands], file.offsets[: self.bands]
            )
            self.declared = {"no-data value": self.ignore_value, "scaling": self.scaling}
            stack.pop_all()

    def _has_alpha(self) -> bool:
        """Tell alpha, which is on or off, from a fourth band that GDAL merely calls alpha."""
        file = self._file
        if file.count < 2 or file.colorinterp[-1].name != "alpha":
            return False
        rows = {0, self.lines // 2, self.lines - 1}
        seen = [file.read(file.count, window=((row, row + 1), (0, self.samples))) for row in rows]
        return file.count > 4 or bool(np.isin(seen, (0, 255, 65535)).all())

    def _class_names(self) -> tuple[str, ...]:
        """Read the names from the tags that swath georef writes, or from GDAL's sidecar."""
        tags = self._file.tags(1)
        keys = itertools.takewhile(tags.__contains__, (f"CLASS_{k}" for k in itertools.count()))
        names = tuple(tags[key] for key in keys)
        sidecar = self.path.with_name(f"{self.path.name}.aux.xml")
        if names or self.bands > 1 or not sidecar.is_file():
            return names
        listed = re.findall(r"<Category(?:\s*/>|>([^<]*)<)", read_text(sidecar, MAX_HEADER_BYTES))
        return tuple(map(html.unescape, listed))

    def _wavelengths(self) -> tuple[float, ...] | None:
        bands = self._file.indexes[: self.bands]
        tags = [{k.lower(): v for k, v in self._file.tags(band).items()} for band in bands]
        if all("wavelength" in tag for tag in tags):
            units = (self._file.tags() | tags[0]).get("wavelength_units", "")
            return to_nanometres([tag["wavelength"] for tag in tags], units, self.bands, self.path)
        centres = [self._file.tags(b, ns="IMAGERY").get("CENTRAL_WAVELENGTH_UM") for b in bands]
        if all(centres):
            return to_nanometres(centres, "um", self.bands, self.path)
        names = [name or "" for name in self._file.descriptions[: self.bands]]
        return from_band_names(names, self.bands, self.path)

    def _map_info(self) -> MapInfo | None:
        transform, crs = self._file.transform, self._file.crs
        if transform.is_identity:
            return None
        esri_wkt = None
        with contextlib.suppress(self._rasterio.errors.CRSError):
            esri_wkt = crs.to_wkt(version="WKT1_ESRI") if crs else None
        return MapInfo.from_transform(tuple(transform)[:6], crs.to_wkt() if crs else None, esri_wkt)

    def _check_end(self) -> None:
        rows, columns = self._file.block_shapes[0]
        last = f"{(self.samples - 1) // columns}_{(self.lines - 1) // rows}"
        end = sum(
            int(self._file.get_tag_item(f"BLOCK_{item}_{last}", "TIFF", self.bands) or 0)
            for item in ("OFFSET", "SIZE")
        )
        if (size := self.path.stat().st_size) < end:
            cause = f"is truncated: it has {size} bytes, and its image ends at byte {end}"
            raise SwathError(self.path, cause, "Copy it again.")

    def _load(self, start: int, stop: int) -> NDArray[Any]:
        with decoding(self.path, self.format), self._rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            block: NDArray[Any] = self._file.read(window=((start, stop), (0, self.samples)))
        return block[: self.bands].transpose(1, 0, 2)

    def read_mask(self, start: int, stop: int) -> NDArray[np.bool_]:
        if not self.masked:
            return super().read_mask(start, stop)
        first, mask = self._mask
        if not first <= start <= min(stop, self.lines) <= first + len(mask):
            # A block at a time, since an alpha band is decoded along with all the others.
            last = min(max(stop, start + BLOCK_BYTES // self.line_bytes), self.lines)
            read = self._file.read if self._alpha else self._file.read_masks
            band = self._file.count if self._alpha else 1
            with decoding(self.path, self.format), self._rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
                mask = read(band, window=((start, last), (0, self.samples))) > 0
            first, mask = self._mask = start, mask
        return mask[start - first : stop - first]

    def close(self) -> None:
        self._file.close()
