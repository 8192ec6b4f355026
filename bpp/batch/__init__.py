"""Files in, files out: jobs, resuming, the report, the console and TensorBoard."""
