"""What a reviewer gets from a run: verdicts on its requirements, figures, and one page with all of it."""
