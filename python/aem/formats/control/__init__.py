"""ga-aem's control files, translated into the keys of a TOML job."""
