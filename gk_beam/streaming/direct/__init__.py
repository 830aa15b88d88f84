"""At-least-once delivery on the DirectRunner.

That runner keeps its state in memory, so the only lasting copy of an open window is its unacknowledged messages in
Pub/Sub. A message is therefore acknowledged only after all its results are written. Read `ack_tracker.py` first.

The *engine* here is `BundleBasedDirectRunner`, and a *bundle* is the messages of one poll. A *hold* keeps a message
from being acknowledged; it has nothing to do with Beam's watermark holds.

1. `reader.py` pulls a bundle of messages, and gives their ids to the pipeline's `AckTracker`.
2. `StreamStats` sketches them. Its `PendingWindows` (`pending_windows.py`) puts a hold on each message, and records
   the windows that the message is in.
3. The engine runs the bundle through every step, sinks included, and fires the timers that the watermark has reached.
   If nothing failed, it finalizes the bundle (`runners/direct_engine.py`).
4. `PendingWindows` then releases its hold on the messages whose windows have all been written, and the tracker
   acknowledges every message that has no hold left. One that became only a dead letter never had a hold.

After a crash Pub/Sub redelivers the rest, and the next run rebuilds their windows. `journal.py` keeps it from writing
a window that was already written. If too many messages wait, the open windows are flushed: each writes a `partial`
result at once, so that its messages can be acknowledged. A user's own windows cannot be flushed, so at that limit
their messages are acknowledged unwritten, with a warning.
"""
