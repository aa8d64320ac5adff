"""Advice on a survey: drafting its job, and checking it before hours are spent on it."""
