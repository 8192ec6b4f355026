"""One picture in memory: from `Settings` through a `Plan` to a `Result`."""
