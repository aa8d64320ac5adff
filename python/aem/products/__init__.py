"""Pictures and other products made from results."""
