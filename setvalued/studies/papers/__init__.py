"""The papers' numerical examples, rerun, with each claim checked against what comes out."""

from setvalued.studies.papers.findings import EXPERIMENTS, Claim, Report, run_experiment

__all__ = ["EXPERIMENTS", "Claim", "Report", "run_experiment"]
