"""Statistics of a stream: Pub/Sub messages come in, and results and dead letters go out.

A pipeline is `ReadMessages | StreamStats | WriteLines`. Read `stream_stats.py` first. The life of a message is:

1. `read_messages.py` picks the runner's reader, which pulls the message. Pub/Sub delivers it again unless it is
   acknowledged, so the reader keeps extending its lease until then (`pubsub/`).
2. Its bytes become rows (`decoding/`), or a dead letter if they are unusable (`outputs.py`).
3. The rows of a bundle of messages become one partial sketch for each key and set of windows. A stateful step merges
   those, and emits a window's results, or panes, when its timers fire (`windows/`, `schedule.py`, `state.py`).
4. A sink writes each result and dead letter before its bundle ends (`sinks/`).
5. The message is acknowledged once a crash can no longer lose its points. When that is depends on the runner:
   - The DirectRunner keeps its state in memory, so the message waits until every window that contains it has had its
     result written (`direct/`).
   - Flink saves its state in checkpoints, so the message waits only until one is sure to contain its points, which
     takes two or three (`pubsub/portable_reader.py`).
     Prism runs the same reader but saves nothing, so a crash loses its open windows.
   - Dataflow reads Pub/Sub itself, and acknowledges the message once it has durably stored the first stage's output.
     No code of this package takes part.
"""
