"""Limits on the threads."""

import torch

from torch_brs._support.threads import all_threads


def test_a_limit_within_another_gives_way_to_that_and_not_to_the_usual_count():
    usual = torch.get_num_threads()
    with all_threads(usual + 1):
        with all_threads(1):
            assert torch.get_num_threads() == 1
        assert torch.get_num_threads() == usual + 1
    assert torch.get_num_threads() == usual
