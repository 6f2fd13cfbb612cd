"""Making members: which rows are drawn, what is minimised, the trial, and the grid of jobs.

How a window is augmented belongs to its kind of input, in `hms/inputs`.
"""
