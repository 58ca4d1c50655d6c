"""What the tests share: real fleets, meters, brokers and processes, set up for a test to drive."""
