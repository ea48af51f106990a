#!/usr/bin/env bash
# Multiplies two matrix files through the REST API, and prints the product as CSV.
# Usage: curl.sh A B
set -euo pipefail

# The key goes through a pipe, since other users can read a command's arguments.
api() {
  local path=$1 reply
  shift
  reply=$(curl --silent --show-error --fail-with-body "$SDMM_SERVER$path" "$@" \
    --header @<(echo "Authorization: Bearer $SDMM_API_KEY")) || { echo "$reply" >&2 && return 1; }
  echo "$reply"
}

a=$(api /v1/matrices --data-binary "@$1" | jq -r .id)
b=$(api /v1/matrices --data-binary "@$2" | jq -r .id)

# Any one domain learns nothing, and any one may be slow, dead or lying.
job=$(api /v1/jobs --json "{\"a_id\": \"$a\", \"b_id\": \"$b\", \"t\": 1, \"s\": 1}" | jq -r .id)

status=queued
while [[ $status == queued || $status == running ]]; do
  status=$(api "/v1/jobs/$job?wait=30" | jq -r .status)
done

api "/v1/jobs/$job/result?format=csv"
