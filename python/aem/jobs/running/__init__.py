"""Runs a job: its checkpoint, its outputs and its summary."""
