"""The typed job, the files that describe one, and running it."""
