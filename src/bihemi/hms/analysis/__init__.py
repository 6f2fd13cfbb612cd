"""The blend, the report and ablations, which help to decide what to submit."""
