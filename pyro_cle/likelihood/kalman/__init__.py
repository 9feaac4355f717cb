"""The linearised network and its extended Kalman filter."""
