"""The environment behind other libraries' interfaces. Each needs its extra."""
