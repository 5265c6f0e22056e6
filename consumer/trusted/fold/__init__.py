"""The fold role: records in, partials out."""
