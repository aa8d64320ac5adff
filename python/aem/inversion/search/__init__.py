"""The searches for the model that minimises each sounding's objective."""
