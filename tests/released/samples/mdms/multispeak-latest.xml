<?xml version="1.0" encoding="UTF-8"?>
<!-- A meter's newest stored registers. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <GetLatestReadingByMeterNo xmlns="http://www.multispeak.org/Version_3.0">
      <meterNo>0000000000065536</meterNo>
    </GetLatestReadingByMeterNo>
  </soap:Body>
</soap:Envelope>
