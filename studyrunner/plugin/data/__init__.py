"""The checked data, as plugins receive them."""
