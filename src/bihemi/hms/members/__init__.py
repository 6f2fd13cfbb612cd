"""One network and its files: its recipe, weights, out-of-fold table, place in the lineup, and running it."""
