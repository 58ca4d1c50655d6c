<?xml version="1.0" encoding="UTF-8"?>
<!-- Open a relay. The result goes to the receiver. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <InitiateConnectDisconnect xmlns="http://www.multispeak.org/Version_3.0">
      <cdEvents>
        <connectDisconnectEvent>
          <loadActionCode>Disconnect</loadActionCode>
          <meterNo>0000000000065536</meterNo>
        </connectDisconnectEvent>
      </cdEvents>
      <transactionID>disconnect-2</transactionID>
      <expirationTime>300</expirationTime>
    </InitiateConnectDisconnect>
  </soap:Body>
</soap:Envelope>
