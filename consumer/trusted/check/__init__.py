"""A job's settings, tried against a cluster without writing to it. It shows no field's value."""
