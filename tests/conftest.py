"""Ends each run with `N passed, N failed`, in which each test of a check suite counts as one."""

import os
import signal

from rig import sanitizers


def pytest_configure():
    os.environ.update(sanitizers.environment())  # for programs that run outside any mount
    # A shell's background job and nohup ignore these, and the programs under test would inherit that.
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)


def pytest_unconfigure(config):
    terminal = config.pluginmanager.get_plugin("terminalreporter")
    if not terminal or hasattr(config, "workerinput") or config.option.collectonly:
        return

    def tests(*outcomes):
        reports = (report for each in outcomes for report in terminal.stats.get(each, []))
        return {report.nodeid: dict(getattr(report, "user_properties", [])) for report in reports}

    # A test that passes and whose clean-up fails has failed.
    bad = tests("failed", "error", "xpassed")
    good = {name: each for name, each in tests("passed").items() if name not in bad}
    passed = sum(each.get("passed", 1) for each in good.values())
    passed += sum(each.get("passed", 0) for each in bad.values())
    failed = sum(max(1, each.get("failed", 1)) for each in bad.values())
    skipped = len(tests("skipped", "xfailed"))
    print(f"{passed} passed, {failed} failed" + (f", {skipped} skipped" if skipped else ""))
