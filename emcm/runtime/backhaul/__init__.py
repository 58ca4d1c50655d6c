"""A fleet in several processes: the controller in one, access points in shards, and NATS between them."""
