#!/bin/sh
# A job from start to end with curl alone. Start the service first: `make serve`.
# It writes tensor.npy and preview.png into the current folder.
set -eu
URL=${UNSKETCH_URL:-http://127.0.0.1:8000}

api() {
  route=$1
  shift
  curl -sS --fail-with-body -H "Authorization: Bearer ${UNSKETCH_API_KEY:-none}" "$@" "$URL$route"
}

echo "1. How many measurements does a 4 x 3 x 2 tensor of rank 1 need?"
api /v1/plan -H 'Content-Type: application/json' \
  -d '{"operator": {"shape": [4, 3, 2]}, "rank": {"tucker": 1}}'

echo
echo "2. Submit the sensor's readings. The third was lost, and keeps its place as null."
answer=$(api /v1/jobs -H 'Content-Type: application/json' -d '{
    "operator": {"shape": [4, 3, 2], "seed": 7, "distribution": "rademacher"},
    "label": "curl walk-through",
    "measurements": [
      36, -30, null, 90, -20, -220, 36, -198, 36, -2, -100, 90, 234, 52, -130,
      36, -396, 100, 252, -156, -180, -10, -14, -26, 10, -220, -260, -364, -182, 52]
  }') || { echo "$answer"; exit 1; }
id=${answer#*'"id":"'}
id=${id%%'"'*}
echo "The job is $id"

echo "3. Wait for it to end, and read the report."
api "/v1/jobs/$id" -H 'Prefer: wait=30'

echo
echo "4. Download the tensor and a picture of it."
api "/v1/jobs/$id/result.npy" -o tensor.npy
api "/v1/jobs/$id/preview.png" -o preview.png

echo "5. Delete the job. Left alone, it would expire after seven days."
api "/v1/jobs/$id" -X DELETE
