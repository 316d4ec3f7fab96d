"""The stages that move from one active set to another."""
