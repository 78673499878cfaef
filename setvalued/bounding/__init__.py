"""From a model, prior sets and data to a proven set."""
