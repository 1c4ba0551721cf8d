"""A table of links, a matrix or a graph, as people save them, to the network of a study's units."""
