"""The tables and figures of the papers, published and obtained side by side."""
