"""Runs of learners, their results and their figures."""
