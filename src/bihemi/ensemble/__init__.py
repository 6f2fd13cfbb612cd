"""This package combines the outputs of several models, by means, fitted blends and bagging."""
