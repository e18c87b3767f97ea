"""A detector in continuous mode: its trunk streams, and its heads read a feature buffer."""
