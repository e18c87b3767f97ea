"""The version that Swath writes into its files. A test holds it equal to pyproject.toml's."""

SWATH_VERSION = "0.3.0"
