"""What the methods that give a posterior distribution share: its prior, and its variables."""
