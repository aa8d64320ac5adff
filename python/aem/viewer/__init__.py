"""`aem view`: a Bokeh application on a local server."""
