"""Results, and other programs' layered models."""
