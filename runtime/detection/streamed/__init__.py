"""A detector in continuous mode: its trunk streams, and its heads work on a band of features."""
