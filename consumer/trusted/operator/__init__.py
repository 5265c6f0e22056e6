"""Exact operating figures, for the operator alone."""
