"""The report is one self-contained HTML page about what will be submitted, and its scores."""
