<?xml version="1.0" encoding="UTF-8"?>
<!-- Read a meter now. The reading goes to the receiver. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <InitiateMeterReadByMeterNumber xmlns="http://www.multispeak.org/Version_3.0">
      <meterNos><string>0000000000065536</string></meterNos>
      <transactionID>read-2</transactionID>
      <expirationTime>300</expirationTime>
    </InitiateMeterReadByMeterNumber>
  </soap:Body>
</soap:Envelope>
