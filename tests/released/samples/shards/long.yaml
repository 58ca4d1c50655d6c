# It takes many fragments, and passes only on a meter that it has not run on.
steps:
  - {require: ST5, offset: 0, text: FIRST}
  - &label {write: ST6, offset: 0, text: "A long request. A long request. A long request. A long request. A long request. A long request. A long request. A long request. A long request. A long request. A long request. A long request. A long request. A long request. "}
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - *label
  - {write: ST5, offset: 0, text: DOWNLOADED}
