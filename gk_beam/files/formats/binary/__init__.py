"""The binary formats: Parquet, Arrow IPC, Avro, NumPy's .npy and .npz, LAS and Excel workbooks.

All but workbooks state their own columns and types, so little is guessed. Headers are checked before a library is
trusted with the sizes in them. Read parquet.py first.
"""
