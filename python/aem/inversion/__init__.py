"""Inversion of soundings held in memory. Nothing here knows of files or the terminal."""
