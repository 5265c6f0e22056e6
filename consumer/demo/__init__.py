"""Made-up traffic, and the whole pipeline on an embedded broker to show it."""
