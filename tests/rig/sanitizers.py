"""How sanitized programs are run, and how their reports are found."""

import re
from pathlib import Path

REPORT = re.compile(r"(ERROR|WARNING|FATAL): \w+Sanitizer|: runtime error: |GLib\S*-CRITICAL")


def environment(reports: Path | None = None) -> dict[str, str]:
    """Makes any finding fatal. Reports go to the folder `reports`, or to standard error."""
    common = f'exitcode=66:log_path="{reports}/sanitizer"' if reports else "exitcode=66"
    return {
        "ASAN_OPTIONS": f"{common}:detect_leaks=1:detect_stack_use_after_return=1",
        "UBSAN_OPTIONS": f"{common}:halt_on_error=1:print_stacktrace=1",
        # By default TSan sleeps for a second at each exit.
        "TSAN_OPTIONS": f"{common}:halt_on_error=1:second_deadlock_stack=1:atexit_sleep_ms=0",
        # GLib's own allocator hides leaks, and hands memory between threads behind TSan's back.
        "G_SLICE": "always-malloc",
        "G_DEBUG": "fatal-criticals",
    }


def take_reports(folder: Path) -> list[str]:
    """Reads and removes the reports in a folder that was given to environment()."""
    reports = []
    for path in sorted(folder.glob("sanitizer.*")):
        reports.append(path.read_text(errors="replace"))
        path.unlink()
    return [report for report in reports if REPORT.search(report)]
