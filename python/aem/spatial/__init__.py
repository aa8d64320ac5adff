"""Arithmetic on maps and profiles, which both the products and the three-pass inversion use."""
