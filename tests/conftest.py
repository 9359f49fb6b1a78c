import gc


def pytest_collection_finish():
    """Spare the garbage collector the modules and the tests, which last as long as the process."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
