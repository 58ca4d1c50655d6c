name: hourly
load_profile: [1h]
