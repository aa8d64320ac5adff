"""Survey data and inversion results, as arrays in memory."""
