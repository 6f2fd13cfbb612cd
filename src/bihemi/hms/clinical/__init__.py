"""Members at work on any recording: its windows over time, its events, and their plot and files."""
