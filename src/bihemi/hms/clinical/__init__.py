"""Members at work on any recording, from the command line or a notebook."""
