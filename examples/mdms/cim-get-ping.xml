<?xml version="1.0" encoding="UTF-8"?>
<!-- Ping a meter, in the standard's own form of a get. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <RequestMessage xmlns="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <Verb>get</Verb>
        <Noun>MeterReadings</Noun>
        <CorrelationID>get-ping-1</CorrelationID>
      </Header>
      <Request>
        <GetMeterReadings xmlns="http://iec.ch/TC57/2011/GetMeterReadings#">
          <EndDevice><mRID>0x00010000</mRID></EndDevice>
          <EndDeviceEvents><category>1.23.5.18</category></EndDeviceEvents>
        </GetMeterReadings>
      </Request>
    </RequestMessage>
  </soap:Body>
</soap:Envelope>
