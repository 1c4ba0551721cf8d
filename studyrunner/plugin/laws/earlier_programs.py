"""Programs from before 0.4 construct and subclass `Weights` and `Counterfactual` as the classes for whole clusters."""

import functools
import inspect


@functools.cache
def completed(cls: type, for_clusters: type) -> type:
    """The class, with any part of its interface that it leaves undefined taken from the implementation for clusters."""
    if not inspect.isabstract(cls):
        return cls
    if issubclass(for_clusters, cls):
        return for_clusters
    return type(cls.__name__, (cls, for_clusters), {"__module__": cls.__module__})
