"""Constants fitted from data."""

from .sensor.correcting import correct_cube, through_profile
from .sensor.fitting import calibrate
from .sensor.panels import Panel

__all__ = ["Panel", "calibrate", "correct_cube", "through_profile"]
