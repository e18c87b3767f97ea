"""What a model knows of its spectra, and how much other light it bears."""
