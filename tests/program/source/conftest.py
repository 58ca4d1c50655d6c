import pytest

from emcm.kernel.errors import InputError
from emcm.program.source import load
from emcm.protocols.pb import program_pb2 as pb


@pytest.fixture
def source_of(tmp_path):
    def run(extension, content, **options):
        path = tmp_path / f"program.{extension}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, **options)

    return run


@pytest.fixture
def request_of(source_of):
    return lambda *args, **options: pb.C1219Req.FromString(source_of(*args, **options).payload)


@pytest.fixture
def refusal_of(source_of):
    def run(extension, content, **options):
        with pytest.raises(InputError) as caught:
            source_of(extension, content, **options)
        assert caught.value.file.endswith(f"program.{extension}")
        assert caught.value.fix
        return caught.value

    return run
