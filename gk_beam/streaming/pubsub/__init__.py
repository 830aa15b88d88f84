"""Reading Pub/Sub, on each kind of runner."""
