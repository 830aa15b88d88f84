from gk_beam.tables.labels import Label


def test_labels_sort_by_window_and_then_by_key_with_the_null_key_last():
    far = 9 * 10**17
    windows = [None, (-far, 0), (-10, 0), (-9, 1), (0, 9), (0, 10), (9, 10), (10, 11), (far, far + 1)]
    keys = [(False, None), *((True, key) for key in ["", "1", "10", "2", "a", "é", "\U0010ffff", None])]
    expected = [Label(*key, window) for window in windows for key in keys]
    backwards = expected[::-1]  # so that a tie shows
    assert sorted(backwards, key=Label.sort_key) == expected
