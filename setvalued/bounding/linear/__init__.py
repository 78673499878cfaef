"""Long windows by linear duality, at a cost that is linear in their length."""
