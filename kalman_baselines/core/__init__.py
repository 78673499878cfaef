"""What the filters share: the calling pattern, the updates in square-root form, and compiled loops."""
