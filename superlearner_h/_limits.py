"""Limits on size. They lie far above real studies, and stop a mistake before it fills the memory."""

MAX_ROWS = 20_000_000
MAX_FILE_COLUMNS = 20_000
MAX_FILE_CELLS = 500_000_000
MAX_UNPACKED_BYTES = 2 * 1024**3
MAX_CATEGORIES = 500
MAX_ENCODED_COLUMNS = 5_000
MAX_ENCODED_CELLS = 1_000_000_000
