"""A fleet as processes: the control socket, live fleets, metrics, jobs and NATS."""
