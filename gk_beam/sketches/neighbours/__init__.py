"""What each row has near it, at any size: which shards a row visits, and the work done there."""
