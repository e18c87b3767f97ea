"""Results on the map: GeoTIFF and GeoJSON. Needs the `geo` extra, once it is called."""

from ..geometry.navigation import Navigation
from .maps import Maps, georeference
from .mosaics.campaign import Mosaic, mosaic

__all__ = ["Maps", "Mosaic", "Navigation", "georeference", "mosaic"]
