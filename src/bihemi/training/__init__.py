"""This package holds what all tasks train with: recipes, the one training loop, checkpoints, devices and workers."""
