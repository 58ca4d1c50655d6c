<?xml version="1.0" encoding="UTF-8"?>
<!-- Read forward kWh and the voltage of phase A in one get. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <RequestMessage xmlns="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <Verb>get</Verb>
        <Noun>MeterReadings</Noun>
        <CorrelationID>get-energy-and-voltage-1</CorrelationID>
      </Header>
      <Request>
        <GetMeterReadings xmlns="http://iec.ch/TC57/2011/GetMeterReadings#">
          <EndDevice><mRID>0x00010000</mRID></EndDevice>
          <ReadingType><mRID>0.0.1.1.0.12.0.0.0.3.72</mRID></ReadingType>
          <ReadingType><mRID>0.0.12.0.0.54.0.0.128.0.29</mRID></ReadingType>
        </GetMeterReadings>
      </Request>
    </RequestMessage>
  </soap:Body>
</soap:Envelope>
