"""From a job's file to blocks of soundings."""
