"""The options that say how the camera is mounted, for a run and for `swath georef` alike."""

from dataclasses import dataclass

from ...formats.text.arguments import positive_float, three_numbers
from ..options import OptionGroup, option
from .rays import Triple


@dataclass(frozen=True, kw_only=True)
class MountGroup(OptionGroup):
    title = "camera"

    fov: float | None = option(
        None,
        "the whole field of view, in degrees",
        "DEGREES",
        parse=positive_float,
        needs="navigation",
    )
    flip: bool = option(False, "sample 0 looks to starboard, not to port", needs="navigation")
    boresight: Triple | None = option(
        None,
        "the camera's rotation from the IMU in degrees, as --boresight=-0.2,0.1,0",
        "ROLL,PITCH,YAW",
        parse=three_numbers,
        needs="navigation",
    )
    lever_arm: Triple | None = option(
        None,
        "metres from the logged position to the camera, as --lever-arm=-0.1,0,0.3",
        "FORWARD,RIGHT,DOWN",
        parse=three_numbers,
        needs="navigation",
    )
