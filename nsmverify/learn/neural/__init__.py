"""The neural learner: hidden layers trained by torch on sampled states."""

import torch
from threadpoolctl import threadpool_limits

from nsmverify.deadline import Deadline
from nsmverify.learn.neural.cegis import learn_with_lp
from nsmverify.learn.neural.published import learn_as_published
from nsmverify.learn.search import Search


def learn(search: Search, deadline: Deadline) -> None:
    """On one thread, so that the order of sums, and so the certificate, never varies."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            (learn_with_lp if search.settings.lp else learn_as_published)(search, deadline)
    finally:
        torch.set_num_threads(threads)
