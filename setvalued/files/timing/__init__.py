"""What a series of stamps shows that no single one does: its spacing, midnights and restarts."""
