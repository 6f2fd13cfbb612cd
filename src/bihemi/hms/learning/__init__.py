"""This package trains members. `planning` lists the jobs, `job` runs one, and `vote_task` says what it learns.

How a window is augmented belongs to its kind of input, in `hms/inputs`.
"""
