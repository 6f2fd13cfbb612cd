"""Torch modules. They know tensors, never paths or tables."""
