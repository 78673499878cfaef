"""Banks with one filter for each mode or hypothesis (Deepak and Shin 2007)."""
