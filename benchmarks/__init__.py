"""The measurements that the manual reports. Run each as `python -m benchmarks.NAME` from the repository's root.

`speed` times gk_beam against its peers, or against another version of itself; each piece of work that it times is a
function in `workloads`. `rows` does the same for `score` and `thin`, and the `stream_*` modules for streams. `accuracy`
and `comparisons` measure errors and the coverage of intervals. `datasets` and `families` make the inputs.
"""
