"""The Kalman filter and its information form, for known matrices and white noises."""
