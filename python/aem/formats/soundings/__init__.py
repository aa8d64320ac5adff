"""Files of ground soundings, which hold their systems as well as their data."""
