"""The release role: partials in, one private release per window out."""
