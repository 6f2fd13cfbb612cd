"""Making members: which rows are drawn, how they are varied, what is minimised, and the grid of jobs."""
