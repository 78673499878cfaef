"""The rules of long windows: `intervals`, `rounds`, and `costate` with its `links` and `lanes`."""
