"""Classifiers of single pixels, against the libraries that made them."""
