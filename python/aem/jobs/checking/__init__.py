"""What `aem check` looks for, and what a run looks for before it starts."""
