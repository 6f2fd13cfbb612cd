"""Continuous event detection with the three-level Grasp-and-Lift stack."""
