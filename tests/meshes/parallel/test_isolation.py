"""Readers in a process of their own."""

import signal

import pytest

from meshes.parallel.isolation import isolated


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_stop_is_not_blamed_on_the_file(number):
    with pytest.raises(InterruptedError, match="Stopped by a signal while reading scan"):
        isolated("scan", signal.raise_signal, number)
