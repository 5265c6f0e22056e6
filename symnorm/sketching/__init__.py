"""The sketch. Everything in this package holds exact counts, and belongs on the trusted side."""
