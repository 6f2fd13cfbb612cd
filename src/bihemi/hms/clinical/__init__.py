"""Classify any recording window by window, join the windows into events, and plot and write those."""
