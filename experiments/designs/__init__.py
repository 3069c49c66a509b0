"""The data of the studies. Each design is a function that ``simulate`` can call."""
