"""Single-trial classification of event-related potentials."""
