"""Jobs: reading one, binding it to its table, running it, and keeping its checkpoint."""
