#!/bin/sh
# Starts Triton with the given flags, and shares the first GPU's memory between the two models; see docs/capacity.md.
set -eu
rm -f "$CVVDP_SERVER_HEARTBEAT"  # Docker keeps it when it restarts a container

mebibytes=$(nvidia-smi --query-gpu=memory.total --format=csv,noheader,nounits 2>/dev/null | head -n 1)
case $mebibytes in
  '' | *[!0-9]*) exec tritonserver "$@" ;;  # there is no GPU, or it has no memory of its own
esac
total=$((mebibytes * 1048576 / 1000000))  # MB

# The ensemble's pool is taken at once, used or not. Triton's own 64 MB would send every history through the host.
pool=$(((total - 5200) / 2))
pool=$((pool < 64 ? 64 : pool > 22400 ? 22400 : pool))
for flag in "$@"; do
  case $flag in --cuda-memory-pool-byte-size=0:*) pool=$((${flag#*:} / 1000000)) ;; esac
done
rest=$((total - pool - 1000))  # the drivers take 1 GB
rest=$((rest < 100 ? 100 : rest))
export CVVDP_SERVER_GPU_MEM="${CVVDP_SERVER_GPU_MEM:-$((rest / 1000)).$((rest % 1000 / 100))}"
exec tritonserver "--cuda-memory-pool-byte-size=0:${pool}000000" "$@"
