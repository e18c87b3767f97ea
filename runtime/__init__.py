"""The flight side: sources, ingest, backends, pipeline and sinks. Never imports PyTorch."""
