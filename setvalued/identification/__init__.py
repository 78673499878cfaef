"""Models from logs alone. Their bounds are provisional: a log shows what a system did, not what it can do."""
