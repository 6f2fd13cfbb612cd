"""A trial is a few real training steps of a recipe, to see that it runs on a device and what it will cost there."""
