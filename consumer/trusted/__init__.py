"""Code that sees raw events, exact counts or the hash seed."""
