"""``cminimax compare``. Only ``settings`` is light enough for ``--help`` to import."""
