"""The HTTP server and its routes, and one front end for the live page and the report."""
