"""A Kalman filter with gain adaptation over one segment of a waveform."""
