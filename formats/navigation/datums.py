"""What a column's heading says that its heights are measured from."""

import re
from pathlib import Path

from ..errors import SwathError
from ..text.table import Column
from .trajectory import ELLIPSOID, GROUND, SEA_LEVEL, TAKE_OFF

_HEIGHT = "alt|altitude|height|hgt|ht|elev|elevation|h|z"
_ABSOLUTE = (
    r"a?msl|m?asl|mamsl|(mean)?sealevel|ortho(metric)?|egm(\d+)?|navd(88)?"
    r"|hae|ell|ellips|ellipsoid(al)?|wgs(84)?"
)
_SURFACES = "geoid|ground(level)?|terrain|surface|takeoff|launch|home|start"
# "Ground height" and "home altitude" are not the aircraft's, so those need a word before them.
_DATUM = (
    rf"(above|over|from|rel(ative)?(to)?)(the)?({_ABSOLUTE}|{_SURFACES})(point)?"
    rf"|{_ABSOLUTE}|m?agl|ato|ahl|rel|relative"
)
HEIGHT_NAMES = re.compile(
    rf"(gps|gnss)?(({_DATUM})*({_HEIGHT})({_DATUM})+|({_DATUM})+({_HEIGHT})|hae|agl|a?msl)"
)
"""The names, without spaces and units, of a column of heights that includes its datum."""
DATUM_WORDS = """msl amsl asl masl mamsl agl magl hae ato ahl wgs wgs84 84 egm egm84 egm96 egm08
    egm2008 96 2008 navd navd88 88 grs80 ell ellips ellipsoid ellipsoidal ortho orthometric geoid
    geoidal above over from rel relative to the mean sea level sealevel ground terrain surface take
    off takeoff launch home start point height altitude a s g l gps gnss baro barometric up"""
"""The words that may stand in its brackets."""
_SIGNS = {
    TAKE_OFF: r"take ?off|launch|(?<!ort)home|start|\bato\b|\bahl\b",
    GROUND: r"agl\b|\bagl|\ba g l\b|ground|terrain|surface",
    SEA_LEVEL: r"[am]sl\b|\ba?msl|\b[am] s l\b|sea ?level|ortho|geoid|egm(\d|\b)|navd",
    ELLIPSOID: r"hae\b|\bhae|ellips|\bell\b",
}
# These yield to the others: "relative to the geoid", "WGS 84 + EGM96".
_WEAK_SIGNS = {TAKE_OFF: r"\brel(alt|\b)|rel\b|relative", ELLIPSOID: r"wgs|grs ?80"}


def named_datum(path: Path, column: Column) -> str | None:
    """Return the datum that a column's heading names, if any. Raise SwathError for two."""
    text = " ".join(column.words)
    named = [datum for datum, sign in _SIGNS.items() if re.search(sign, text)]
    if not named:
        weak = [datum for datum, sign in _WEAK_SIGNS.items() if re.search(sign, text)]
        return weak[-1] if weak else None
    # Many autopilots call the height above the ground at take-off AGL.
    if len(named) > 1 and named != [TAKE_OFF, GROUND]:
        cause = f"column {column.title[:60]!r} has heights above both {' and '.join(named[:2])}"
        raise SwathError(path, cause, "Head it with one datum, as in alt (m MSL).")
    return named[0]
