from support.scratch import no_disk, scratch  # noqa: F401
