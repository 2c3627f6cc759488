"""The threads on which fleets answer, in a process that a user's `multiprocessing` has forked."""

import multiprocessing

import pytest

from controllers.methods.admm.threads import answers


def answer():
    assert answers([lambda: 1], side_by_side=True) == [1]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system does not fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_that_is_forked_after_a_plan_can_plan():
    answer()
    child = multiprocessing.get_context("fork").Process(target=answer)
    child.start()
    child.join(10)
    child.kill()
    assert child.exitcode == 0
