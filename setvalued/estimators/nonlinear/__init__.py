"""The engines for models that matrices cannot state: nonlinear ones, and sensors with periods or outliers."""
