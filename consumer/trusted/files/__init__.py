"""Events from a file: bytes, then text, then rows, which become events as a topic's records do."""
