"""Culling and stacking: a survey goes in, and a survey comes out."""
