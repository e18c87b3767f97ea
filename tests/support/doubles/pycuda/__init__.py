"""A strict stand-in for PyCUDA; see driver.py."""
