"""The base class of each kind of plugin. Its docstring is the contract of that kind."""
