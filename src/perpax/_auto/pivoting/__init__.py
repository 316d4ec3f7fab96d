"""The stages that go from one active set to another."""
