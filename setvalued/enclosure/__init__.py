"""From an expression graph and a box to a linear stage that holds over that box."""
