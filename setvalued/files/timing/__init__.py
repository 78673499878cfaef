"""The forms of stamps, and what a series of them shows that no single one does."""
