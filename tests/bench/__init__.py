"""`make bench`: vold-py and its peers, interleaved in one run. Not part of the tests."""
