"""`bihemi kaggle train`: training on Kaggle's GPUs, from the laptop's side.

A run is one push of the training kernel. `bundle` writes what it is given, `runs` starts it, `waiting` follows it to
its end, and `results` stores what it made. `records` remembers each run, and forecasts the rest from what they took.
"""
