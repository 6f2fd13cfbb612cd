"""Readers for tables and recordings, settings, and writes that survive a crash."""
