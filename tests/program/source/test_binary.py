import pytest

from emcm.kernel.errors import InputError
from emcm.program.source import ProgramSource, decode_message, save
from emcm.protocols.ota import Opcode, seal
from emcm.protocols.pb import program_pb2 as pb

SET_TIME = bytes.fromhex("a20102 0804")
SEALED = seal(Opcode.REQUEST, SET_TIME)
BAD_CRC = SEALED[:2] + bytes(4) + SET_TIME


@pytest.mark.parametrize("data", [SET_TIME, SEALED])
def test_the_header_is_optional(source_of, data):
    source = source_of("BIN", data)
    assert (source.payload, source.message, source.line(0)) == (SET_TIME, SEALED, None)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (BAD_CRC, "CRC 00000000"),
        (SEALED[:3], "too few for a header"),
        (seal(0x19FF, SET_TIME), "unknown opcode 0x19ff"),
        (seal(0x0BAD, SET_TIME), "unknown opcode 0x0bad"),
        (seal(Opcode.RESPONSE, SET_TIME), "it is a response"),
        (seal(Opcode.REQUEST, b""), "no operations"),
        (seal(Opcode.REQUEST, SET_TIME + b"\xa2\x01\x09"), "operation 1: its bytes do not parse"),
    ],
)
def test_a_bad_message_is_refused_unless_unchecked(source_of, refusal_of, data, words):
    assert words in str(refusal_of("bin", data))
    assert source_of("bin", data, checked=False).message == data


def test_a_response_does_not_pass_for_a_program(refusal_of):
    response = pb.C1219Rsp(results=[{"action": pb.C1219_SET_TIME}], resultCode=pb.SUCCESS)
    assert "it is a response" in str(refusal_of("bin", response.SerializeToString()))


def test_the_size_limit_counts_the_header(source_of, refusal_of):
    def write(size):
        operation = pb.Operation(action=2, tableType=1, tableNum=5, tableData=bytes(size))
        return pb.C1219Req(operations=[operation]).SerializeToString()

    assert len(source_of("bin", write(51_179)).message) == 51_200
    assert "51,201 bytes" in str(refusal_of("bin", write(51_180)))


def test_an_unknown_extension_lists_the_known(refusal_of):
    assert ".txtpb" in refusal_of("json", "{}").fix


def test_amending_keeps_order_and_malformed_bytes():
    source = ProgramSource.of("p", bytes.fromhex("0801 2005") + SET_TIME + b"\xff")
    amended = source.amended(pb.C1219Req(corrId=0, startTime=2))
    assert amended.payload == bytes.fromhex("0800 1502000000 2005") + SET_TIME + b"\xff"
    assert amended.message == seal(Opcode.REQUEST, amended.payload)


def test_a_bad_header_is_kept_or_refused_but_never_lost_to_text(source_of, tmp_path):
    source = source_of("bin", BAD_CRC, checked=False)
    save(source, tmp_path / "copy.bin", header=True)
    assert (tmp_path / "copy.bin").read_bytes() == BAD_CRC
    with pytest.raises(InputError, match="text form can't record"):
        save(source, tmp_path / "copy.yaml")


@pytest.mark.parametrize(
    ("opcode", "message"),
    [
        (Opcode.REQUEST, pb.C1219Req.FromString(SET_TIME)),
        (Opcode.REQUEST, pb.C1219Req(corrId=1, startTime=5)),
        (Opcode.RESPONSE, pb.C1219Rsp(resultCode=pb.PROGRAM_SEQUENCE_ABORTED)),
        (Opcode.RESPONSE, pb.C1219Rsp(startTime=5, results=[{"tableData": b"x"}])),
        (Opcode.ERROR_INDICATION, pb.ErrorInd(code=pb.C1219REQ_NVM_ACCESS_FAILURE, detail=0)),
    ],
)
def test_a_message_is_known_by_its_header_or_its_fields(opcode, message):
    payload = message.SerializeToString()
    assert decode_message(payload) == decode_message(seal(opcode, payload)) == message


def test_a_lone_corr_id_needs_a_header_or_a_kind():
    abort = pb.C1219AbortReq(corrId=7)
    assert (
        decode_message(seal(Opcode.ABORT, b"\x08\x07")) == decode_message(b"\x08\x07", Opcode.ABORT) == abort
    )
    with pytest.raises(InputError, match="--as"):
        decode_message(b"\x08\x07")
