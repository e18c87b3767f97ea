"""A table's heights keep the datum that its heading names."""

import pytest

from swath.formats.errors import SwathError
from swath.formats.navigation.opening import open_log
from swath.formats.navigation.trajectory import ELLIPSOID, GROUND, SEA_LEVEL, TAKE_OFF

HEADINGS = {
    None: "alt; Height (m); GPS Altitude; alt (m baro)",
    SEA_LEVEL: """alt (m MSL); altMSL; ALT_AMSL; Altitude [m a.s.l.]; alt (masl); MSL Altitude;
        altitude_above_seaLevel(m); Orthometric Height; H (m) EGM96; alt (WGS 84, EGM2008);
        height (relative to the geoid)""",
    ELLIPSOID: """alt (m ellipsoidal); Ellipsoid Height; ellipsoidal_height_m; HAE; alt_hae;
        alt (m WGS84); H-Ell (m); Height above ellipsoid; alt_ellipsoid""",
    GROUND: "alt (m AGL); alt_agl; AGL (m); heightAboveGround; Alt [m a.g.l.]; alt_m_agl",
    TAKE_OFF: """relative_alt; rel_alt; alt (m relative); height_above_takeoff(m); AltRel;
        alt (m above take-off); Altitude (AGL, relative to home); alt (ATO)""",
}


def read(folder, heading, below=""):
    text = f"time\tlat\tlon\t{heading}\troll\tpitch\tyaw\n{below}"
    cells = "\t".join(["100"] * len(heading.split("\t")))
    text += "".join(f"{t}\t50\t7\t{cells}\t0\t0\t0\n" for t in (1, 2))
    (folder / "nav.tsv").write_text(text)
    return open_log(folder / "nav.tsv")


@pytest.mark.parametrize("datum", HEADINGS)
def test_each_spelling(tmp_path, datum):
    for heading in map(str.strip, HEADINGS[datum].split(";")):
        log = read(tmp_path, heading)
        assert (log.datum, log.series["alt"].values[0]) == (datum, 100), heading


def test_a_row_of_units_and_feet(tmp_path):
    for log in (
        read(tmp_path, "alt", "s\tdeg\tdeg\tft AGL\tdeg\tdeg\tdeg\n"),
        read(tmp_path, "alt", "s\tdeg\tdeg\tft\tdeg\tdeg\tdeg\n\t\t\tAGL\t\t\t\n"),
        read(tmp_path, "alt_ft_agl"),
    ):
        assert (log.datum, log.series["alt"].values[0]) == (GROUND, pytest.approx(30.48))


def test_a_usual_name_comes_before_the_others(tmp_path):
    assert read(tmp_path, "height_above_takeoff\taltitude_above_seaLevel").datum == SEA_LEVEL


@pytest.mark.parametrize(
    ("heading", "cause"),
    [
        ("alt_msl (m HAE)", "above both sea level and the ellipsoid"),
        ("alt_agl\talt_hae", "could be"),
        ("ground_elevation\tgeoid_height\thome_alt", "no column for alt"),
    ],
)
def test_what_is_doubtful_is_refused(tmp_path, heading, cause):
    with pytest.raises(SwathError, match=cause):
        read(tmp_path, heading)
