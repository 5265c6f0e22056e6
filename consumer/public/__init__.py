"""Code that sees only releases. It never imports `consumer.trusted`."""
