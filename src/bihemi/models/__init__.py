"""Torch modules. They know tensors, never paths or tables.

`hemispheric/` has one file for each of the competition's models, and `network.py` says what such a model must offer.
The modules beside them are parts that several models share, and the networks for ERPs and for continuous events.
"""
