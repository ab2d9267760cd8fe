"""An error's remedies are data, which each front end words in its own way."""

import copy
import pickle

import pytest
from support import poisson

import cholsolve
from cholsolve.errors import Message


@pytest.mark.parametrize("travel", [lambda error: error, copy.copy, lambda error: pickle.loads(pickle.dumps(error))])
def test_a_front_end_gets_only_the_remedies_that_it_can_spell(travel):
    with pytest.raises(cholsolve.NotPositiveDefiniteError, match=r"with shift=\. .* needs definite=False$") as caught:
        cholsolve.cholesky(-poisson(1))
    message = Message.of(travel(caught.value))
    assert [remedy.options for remedy in message.remedies] == [{}, {"shift": ...}, {"definite": False}]
    worded = message.worded(lambda options: "--any" if "definite" in options else None)
    assert worded.startswith(message.cause) and worded.endswith("needs --any") and "regularize" not in worded
