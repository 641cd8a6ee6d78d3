"""Compiling and its cache, the tape, workers, and the versions of PyMC."""
