"""The estimators and their results. Importing this package loads the compiler."""
