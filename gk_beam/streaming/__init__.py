"""Statistics of a stream: messages in, results and dead letters out."""
