"""What the caller gets back, and how it is explained when printed."""
