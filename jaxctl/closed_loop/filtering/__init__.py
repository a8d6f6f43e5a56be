"""The extended Kalman filter behind `Estimator`."""
