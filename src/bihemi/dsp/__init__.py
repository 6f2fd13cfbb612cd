"""Pure array functions: montage, filters, channel quality, time-frequency."""
