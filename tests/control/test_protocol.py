import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.harness.properties import seeded
from vold_py.control.protocol import MAX_REQUEST, Framing, Reply, parse_request, quoted, split_words


@pytest.mark.parametrize(
    ("data", "sequence", "words"),
    [
        (b"volume list", None, ("volume", "list")),
        (b"0x10 dump", 16, ("dump",)),
        (b"7", None, ("7",)),
        (b'1 a"b c"d "" \\\\ \\"', 1, ("ab cd", "", "\\", '"')),
        (b"a  b\t\\", None, ("a", "", "b\t")),
    ],
)
def test_a_request_is_split_as_android_splits_it(data, sequence, words):
    assert parse_request(data) == (sequence, words, "")


@pytest.mark.parametrize(
    ("data", "sequence", "error"),
    [
        (b'3 "a', 3, "Unclosed quotes error"),
        (b"3 a\\n", 3, "Unsupported escape sequence"),
        (b"3x a", None, "Invalid sequence number"),
        (b"3" + b" a" * 65, 3, "Command too long"),
        (b"3 " + b"a" * MAX_REQUEST, 3, "Command too large for buffer"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_malformed_request_gets_androids_error(data, sequence, error):
    assert parse_request(data) == (sequence, (), error)


requests = st.one_of(
    st.binary(max_size=30), st.just(b"1 " + b"x" * MAX_REQUEST + b" volume format sd")
).map(lambda data: data.replace(b"\0", b""))


@seeded()
@given(st.lists(requests), st.lists(st.integers(1, 5000), min_size=1))
def test_however_the_stream_is_cut_each_request_comes_out_once(messages, sizes):
    messages = [b"first", *messages]
    stream, framing, found = b"".join(message + b"\0" for message in messages), Framing(), []
    for size in sizes * len(stream):
        chunk, stream = stream[:size], stream[size:]
        found += framing.feed(chunk)
        if not stream:
            break
    assert found == [parse_request(message) for message in messages]


@seeded()
@given(st.binary(max_size=20).map(lambda data: data.decode(errors="surrogateescape")))
def test_any_label_is_one_word_of_one_message(label):
    encoded = Framing().encode(Reply(614, f"sd /mnt/sd {quoted(label)}"))
    assert (encoded.count(b"\0"), encoded.count(b"\n")) == (1, 0)
    words = split_words(encoded[:-1].decode())
    assert len(words) == 4
    assert words[3] == label or not label.isprintable()
