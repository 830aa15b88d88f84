"""The flags that several commands share, and the objects that are built from their parsed values.

`input_flags` gives the `Dataset` to read and the `JobOptions`, `sketch_flags` gives a `Settings` for each sigma, and
`report_flags` gives the `ReportOptions`. `result_flags` declares where results go, and `values` parses the text of a
single flag, such as `2km`. `saved_columns` chooses the input's columns by the names in saved sketches. Read
`input_flags.py` first.
"""
