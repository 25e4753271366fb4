"""This package answers questions about the memory. The command line, the API and the report all call it."""
