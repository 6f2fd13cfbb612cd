"""Simulated intensive-care EEG, after the 2021 terminology of the American Clinical Neurophysiology Society."""
