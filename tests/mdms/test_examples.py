"""The requests in examples/mdms work, and `mdms receive` takes what follows from them."""

from lxml import etree

from emcm.mdms.receiver import MdmsReceiver
from emcm.mdms.soap import unwrap, wrap
from tests.helpers.mdms import EXAMPLES, head_end_test, result_and_errors, texts, validated


@head_end_test(
    mdms="deliver_to: URL, multispeak_to: URL",
    endpoints="[{group: homes, count: 3, meter: {profile: sgm3000}}]",
    warm="70m",
)
async def test_the_examples_are_accepted_and_the_receivers_answers_are_valid(head_end):
    for path in sorted(EXAMPLES.glob("*.xml")):
        validated(etree.parse(path).getroot())
        interface = path.name.partition("-")[0]
        answer = validated(await head_end.post(path.read_bytes(), f"/{interface}"))
        if interface == "cim":
            assert result_and_errors(answer) == ("OK",), path.name
        else:
            assert texts(answer, "errorObject") == [], path.name
    await head_end.advance("1m")
    await head_end.published()
    for raw in head_end.receiver.offered:
        answer = validated(etree.fromstring(wrap(await MdmsReceiver(lambda _: None).answer(unwrap(raw)))))
        assert texts(answer, "Fault") == []
