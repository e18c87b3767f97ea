"""Checks that a backend gives the right answer on this machine, and finds the fastest."""
