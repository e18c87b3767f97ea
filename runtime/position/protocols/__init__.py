"""Positions and attitudes from the bytes that an autopilot or a GPS sends."""
