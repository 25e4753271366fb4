"""One front end for the live page and the report."""
