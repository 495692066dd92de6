import pytest

# So that a claim that fails shows its values.
pytest.register_assert_rewrite("tests.manual.claims")
