"""What every folder may use: checks, messages, files, threads, the machine and JAX's settings."""
