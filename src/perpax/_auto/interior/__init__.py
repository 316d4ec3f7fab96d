"""The interior-point stage, and the ways in which it sets out."""
