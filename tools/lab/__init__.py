"""A small site in network namespaces, for the demo, the end-to-end tests and the benchmark."""
