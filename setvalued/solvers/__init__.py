"""From sets and stages to a proven set. A solver only proposes multipliers, and the set is rebuilt."""
