#!/bin/sh
# A job of a video farm, as in docs/work.md: peerctl work encode _ --group farm -- ./encode.sh 720
set -e
for clip in "$PEERD_FILES"/*; do
    name=${clip##*/}
    ffmpeg -nostdin -v error -i "$clip" -vf "scale=-2:$1" "$PEERD_OUTPUT/${name%.*}.mp4"
done
echo '["encoded"]'
