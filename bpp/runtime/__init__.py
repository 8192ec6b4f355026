"""What every other package runs on: storage, devices, processes, signals, streams, safe writing and errors."""
