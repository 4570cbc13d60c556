"""Scenarios: their files, their steps and their verdicts."""
