"""What runs on the user's computer.

A submission goes through `download`, `bundle`, `rehearsal`, `push` and `submit`, in that order. `training/` trains on
Kaggle's GPUs, `published` fetches other teams' weights, and `doctor` checks this computer. They rest on `command`,
which runs the `kaggle` executable, and on `polling`, `account`, `metadata` and `transfer`.
"""
