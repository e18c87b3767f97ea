"""Results on the map: GeoTIFF and GeoJSON. Needs the `geo` extra, once it is called."""

from .maps import Maps, georeference
from .track import Navigation

__all__ = ["Maps", "Navigation", "georeference"]
