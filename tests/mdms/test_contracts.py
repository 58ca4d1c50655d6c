"""`?wsdl` serves the user's own contracts, with our address in them, and nothing else."""

import asyncio

import pytest
import zeep

from emcm.fleet.file import parse_fleet_config
from emcm.kernel.errors import InputError
from emcm.mdms.contracts import load_contracts
from emcm.mdms.http import basic_authorization
from emcm.mdms.settings import Credentials
from tests.helpers.mdms import MULTISPEAK, SCHEMAS, SGM, head_end_test, needs_schemas, run_head_end

XSD = f'<schema xmlns="http://www.w3.org/2001/XMLSchema" targetNamespace="{MULTISPEAK}">{{}}</schema>'
TYPES = """
<element name="PingURL"><complexType/></element>
<element name="PingURLResponse"><complexType><sequence><any minOccurs="0"/></sequence></complexType></element>
"""
WSDL = f"""
<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/"
    xmlns:t="{MULTISPEAK}" targetNamespace="{MULTISPEAK}">
  <types>{XSD.format('<include schemaLocation="types/outer file.xsd"/>')}</types>
  <message name="In"><part name="parameters" element="t:PingURL"/></message>
  <message name="Out"><part name="parameters" element="t:PingURLResponse"/></message>
  <portType name="Type">
    <operation name="PingURL"><input message="t:In"/><output message="t:Out"/></operation>
  </portType>
  <binding name="Binding" type="t:Type">
    <soap:binding transport="http://schemas.xmlsoap.org/soap/http"/>
    <operation name="PingURL">
      <soap:operation soapAction=""/>
      <input><soap:body use="literal"/></input><output><soap:body use="literal"/></output>
    </operation>
  </binding>
  <service name="Service">
    <port name="Port" binding="t:Binding"><soap:address location="urn:elsewhere"/></port>
  </service>
</definitions>
"""


@pytest.fixture
def folder(tmp_path):
    """A folder with a tiny contract, and with files in it and beside it that are no part of that."""
    folder = tmp_path / "schemas"
    (folder / "types").mkdir(parents=True)
    (folder / "MR_Server.wsdl").write_text(WSDL)
    (folder / "types/outer file.xsd").write_text(XSD.format('<include schemaLocation="../inner.xsd"/>'))
    (folder / "inner.xsd").write_text(XSD.format(TYPES))
    for path in (folder / "unused.xsd", tmp_path / "outside.xsd"):
        path.write_text(XSD.format(""))
    (folder / "notes.xml").write_text("<notes/>")
    return folder


async def service_at(url, auth=None):
    transport = zeep.Transport()
    transport.session.trust_env = False
    transport.session.auth = auth
    service = (await asyncio.to_thread(zeep.Client, url, transport=transport)).service
    return lambda operation, **arguments: asyncio.to_thread(service[operation], **arguments)


async def get(head_end, path, **more):
    async with head_end.session.get(head_end.url + path, **more) as response:
        return response.status, await response.text()


async def test_a_client_is_built_from_the_url_and_nothing_else_is_served(folder, tmp_path, monkeypatch):
    async def work(head_end):
        call = await service_at(f"{head_end.url}/multispeak?wsdl", auth=("mdms", "secret"))
        await call("PingURL")

        assert (await get(head_end, "/multispeak?wsdl"))[0] == 401
        auth = {"Authorization": basic_authorization(Credentials("mdms", "secret"))}
        status, text = await get(head_end, "/multispeak?WSDL", headers=auth | {"Host": "head-end:81"})
        assert (status, 'location="http://head-end:81/multispeak"' in text) == (200, True)
        assert (await get(head_end, "/multispeak?wsdl", headers=auth | {"Host": 'a"b'}))[0] == 400
        for query in ("xsd", "xsd=unused.xsd", "xsd=notes.xml", "xsd=../outside.xsd", "wsdl=MDM_Server"):
            status, text = await get(head_end, f"/multispeak?{query}", headers=auth)
            assert (status, "ask for ?wsdl=MR_Server" in text) == (404, True)
        status, text = await get(head_end, "/cim?wsdl", headers=auth)
        assert (status, "put cim/GetMeterReadings.wsdl" in text) == (404, True)

    monkeypatch.setenv("MDMS_PASSWORD", "secret")
    await run_head_end(tmp_path, work, "schemas: schemas, password_env: MDMS_PASSWORD", warm="1s")


@head_end_test(mdms="page_size: 1", warm="1s")
async def test_without_the_key_the_answer_says_how_to_turn_it_on(head_end):
    status, text = await get(head_end, "/cim?wsdl")
    assert (status, "set `schemas` under `mdms`" in text) == (404, True)


@pytest.mark.parametrize(
    ("location", "expected"),
    [
        ("../outside.xsd", "inner.xsd:1: '../outside.xsd' leads out of the folder"),
        ("link.xsd", "leads out of the folder"),
        ("notes.xml", "notes.xml: is not a file of XSD"),
        ("missing.xsd", "missing.xsd: can't be read"),
    ],
)
def test_an_import_of_anything_but_a_schema_in_the_folder_is_refused(folder, location, expected):
    (folder / "link.xsd").symlink_to("../outside.xsd")
    (folder / "inner.xsd").write_text(XSD.format(f'<include schemaLocation="{location}"/>'))
    with pytest.raises(InputError, match=expected):
        load_contracts(folder)


def test_schemas_may_import_each_other_and_a_wrong_folder_is_refused(folder, tmp_path):
    (folder / "inner.xsd").write_text(XSD.format('<include schemaLocation="types/outer file.xsd"/>'))
    inner = load_contracts(folder)["/multispeak"].document("xsd", "inner.xsd", "")
    assert b'schemaLocation="/multispeak?xsd=types/outer%20file.xsd"' in inner
    with pytest.raises(InputError, match="holds none of the contracts"):
        load_contracts(tmp_path)
    with pytest.raises(InputError, match=r"fleet\.yaml:2: schemas: 'none' is not a folder"):
        parse_fleet_config("metering: true\nmdms: {listen: '127.0.0.1:0', schemas: none}\nendpoints: [{}]")


@needs_schemas
@head_end_test(mdms=f"schemas: '{SCHEMAS}', deliver_to: URL")
async def test_zeep_works_from_the_urls_of_the_public_contracts(head_end):
    read = await service_at(f"{head_end.url}/cim?wsdl")
    answer = await read(
        "GetMeterReadings", Header={"Verb": "get", "Noun": "MeterReadings"}, Request={"ID": [SGM]}
    )
    assert answer.Reply.Result == "OK"

    control = await service_at(f"{head_end.url}/cim?wsdl=RequestEndDeviceControls")
    ping = {"EndDeviceControlType": {"ref": "1.23.5.18"}, "EndDevices": [{"mRID": SGM}]}
    answer = await control(
        "CreateEndDeviceControls",
        Header={"Verb": "create", "Noun": "EndDeviceControls"},
        Payload={"EndDeviceControls": {"EndDeviceControl": [ping]}},
    )
    assert answer.Reply.Result == "OK"

    multispeak = await service_at(f"{head_end.url}/multispeak?wsdl")
    assert "GetCDMeterState" in (await multispeak("GetMethods")).body.GetMethodsResult.string
