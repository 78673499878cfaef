"""Saved state, and the versioned JSON that it shares with messages."""
