"""Means, fitted blends and bagging."""
