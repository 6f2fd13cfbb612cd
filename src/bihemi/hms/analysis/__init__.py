"""Deciding what to submit: the blend, the report and ablations."""
