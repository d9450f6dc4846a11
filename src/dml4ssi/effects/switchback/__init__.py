"""The parts of the global effect that go beyond its score."""
