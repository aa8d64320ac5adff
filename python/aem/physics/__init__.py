"""Systems, earths, geometry and the forward model. Nothing here knows of files or the terminal."""
