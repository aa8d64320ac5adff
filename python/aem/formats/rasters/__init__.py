"""Grids and meshes for other programs."""
