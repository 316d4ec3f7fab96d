"""The default method. `auto.py` lists its stages."""
