import pytest

from emcm.kernel.redaction import without_credentials


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("socket://user:secret@host:1", "socket://***@host:1"),
        ("nats://token@host", "nats://***@host"),
        ("nats://:secret@[::1]:4222", "nats://***@[::1]:4222"),
        ("tls://user:se/c@r#et?@host:1", "tls://***@host:1"),
        ("socket://user:two words@host:1", "socket://***@host:1"),
        ("socket://user:1234@host:1", "socket://***@host:1"),
        ("nats://a:one@first:1,nats://b:two@second:2", "nats://***@first:1,nats://***@second:2"),
        ("user:sec@ret@host:4222", "***@host:4222"),
        ("'user:secret@host:1' is not a port", "'***@host:1' is not a port"),
        ("can't reach http://user:secret@host/path: refused", "can't reach http://***@host/path: refused"),
        ("socket://host:1?password=secret&baud=9600", "socket://host:1?password=***&baud=9600"),
    ],
)
def test_credentials_are_hidden(text, shown):
    assert without_credentials(text) == shown


@pytest.mark.parametrize(
    "text", ["/dev/ttyUSB0", "socket://[::1]:4001", "nats://host:4222 is down; write to ops@example.org"]
)
def test_text_without_credentials_is_unchanged(text):
    assert without_credentials(text) == text
