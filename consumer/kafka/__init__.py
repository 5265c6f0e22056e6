"""What the roles need of Kafka, and how confluent-kafka provides it."""
