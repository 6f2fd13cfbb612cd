"""The report is one self-contained HTML page about the trained members."""
