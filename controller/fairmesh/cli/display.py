"""The commands' printing, which they share with experiments."""

from fairmesh.results.display import (
    bandwidth_table,
    counted,
    print_error,
    print_json,
    print_notice,
    stderr,
    stdout,
    table,
)

__all__ = ["bandwidth_table", "counted", "print_error", "print_json", "print_notice", "stderr", "stdout", "table"]
