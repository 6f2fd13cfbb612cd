"""One self-contained HTML page about the trained members."""
