"""A detector's continuous mode: its graphs, and whether it is the default."""
