"""From checked units to estimates and their covariance."""
