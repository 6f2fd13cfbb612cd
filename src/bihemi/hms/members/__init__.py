"""Trained networks: one member and its files, whether the code still fits it, the ensemble, and running a network."""
