"""What filters are judged by: the batch estimate, and tests of their covariances."""
