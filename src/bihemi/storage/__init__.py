"""Storing things safely: settings, text and tensor files, fingerprints, and writes that survive a crash."""
