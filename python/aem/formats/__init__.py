"""Readers and writers of files: a module or a folder for each kind."""
