"""Constants fitted from data."""

from .sensor import calibrate
from .sensor_panels import Panel

__all__ = ["Panel", "calibrate"]
