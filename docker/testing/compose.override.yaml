# For the tests: two of the six domains are inbound, so that the pool has both kinds of worker.
services:
  worker-d: &inbound
    environment: {SDMM_OUTBOUND: "false", SDMM_LISTEN: "0.0.0.0:8443"}
  worker-f: *inbound
