"""Strong and weak scaling, emulated latency, and a cost model. Start it as `python benchmarks/scaling`."""
