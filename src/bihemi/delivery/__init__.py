"""Getting models to Kaggle and back, on two sides.

`laptop/` runs on the user's computer: it writes bundles and talks to Kaggle through the `kaggle` command. `kernel/`
runs on Kaggle's machine, from the copy of this package that the bundle carries. The modules beside them serve both.
"""
