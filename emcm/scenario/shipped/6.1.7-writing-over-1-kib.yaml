name: 6.1.7 Writing over 1 KiB
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - {set_table: MT200, hex: varied 6000}
  - send:
      steps:
        - {write: ST84, hex: varied 4000 from 10000}
        - {write: ST84, offset: 1000, hex: varied 1025 from 20000}
        - {write: MT200, offset: 33, hex: varied 5000 from 30000}
  - expect: SUCCESS
  - {expect_table: ST84, hex: varied 1000 from 10000}
  - {expect_table: ST84, offset: 1000, hex: varied 1025 from 20000}
  - {expect_table: ST84, offset: 2025, hex: varied 1975 from 12025}
  - {expect_table: MT200, hex: varied 33}
  - {expect_table: MT200, offset: 33, hex: varied 5000 from 30000}
  - {expect_table: MT200, offset: 5033, hex: varied 967 from 5033}
