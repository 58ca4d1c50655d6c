<?xml version="1.0" encoding="UTF-8"?>
<!-- List the meters. For the next page, put the answer's LastSent in lastReceived. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <GetAMRSupportedMeters xmlns="http://www.multispeak.org/Version_3.0">
      <lastReceived></lastReceived>
    </GetAMRSupportedMeters>
  </soap:Body>
</soap:Envelope>
