"""EEG classification that treats the two hemispheres alike."""
