"""Benchmarks, peers and reports."""
