import pytest

pytest.register_assert_rewrite("programs")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    def is_possible(item: pytest.Item) -> bool:
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        return not ("program" in chosen and chosen["program"].by_sentinel and "without-sentinel" in chosen["after"])

    items[:] = filter(is_possible, items)


def pytest_unconfigure(config: pytest.Config) -> None:
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    assert reporter
    passed, failed, errors = (len(reporter.stats.get(outcome, [])) for outcome in ("passed", "failed", "error"))
    print(f"{passed} passed, {failed + errors} failed")
