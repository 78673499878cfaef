"""What a model file says for a reviewer: units, requirements, and whether its bounds are provisional."""
