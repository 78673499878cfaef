"""What the families of filters are built on: the calling pattern and the Kalman recursion."""
