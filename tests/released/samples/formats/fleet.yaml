# Every key but those of a real meter, which are in real-meter.yaml.
version: 1
seed: 7
start: 2027-01-04T00:00:00
timezone: Europe/Paris
metering: true
transfer_timeout: 12h
keep_campaigns: 30d
keep_readings: 60d
relay_deadline: 2m
hold_requests: 30m
radio:
  loss: 1%
  burst: 2
  latency: 200ms
  jitter: 20ms
  duplicate: 0.01
  corrupt: 1%
  uplink_bps: 20000
  downlink_bps: 40000
  endpoints_per_access_point: 100
  time_delay: 2s
g3:
  pan: 0x1234
  band: fcc
  hops: 1
  loss: 1%
  latency: 10ms
  psk_env: PSK
  password_env: PASSWORD
  client: 3
  idle_wait: 60s
  cycle_gap: 1h
  silence: 30s
mdms:
  listen: 127.0.0.1:0
  mapping: mapping.yaml
  user: billing
  password_env: PASSWORD
  tls_cert: cert.pem
  tls_key: key.pem
  deliver_to: $RECEIVER
  multispeak_to: $RECEIVER
  deliver_user: head-end
  deliver_password_env: PASSWORD
  deliver_ca: cert.pem
  largest_body: 65536
  page_size: 10
endpoints:
  - group: custom
    count: 1
    first_id: 0x00020000
    kind: ansi
    meter: {profile: profile.yaml, protocol: c1221, password_env: PASSWORD}
    order: {name: short, billing_filter: [energy_delivered], load_profile: [15m]}
  - {group: NO, meter: {profile: "i210:no-relay"}}
  - group: street
    kind: g3
    meter: {profile: kv2c, password_env: PASSWORD}
    modem: {dialect: asf, psk_env: PSK, timeout: 2s, retries: 2, watch_every: 10m}
  - {group: impostor, kind: g3, modem: {psk: wrong}}
