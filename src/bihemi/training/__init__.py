"""Recipes, the one training loop, checkpoints and the job grid."""
