"""Many samples through the pipeline: generators, resampling, the driver that runs them anywhere, and checkpoints."""
