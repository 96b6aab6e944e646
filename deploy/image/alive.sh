#!/bin/sh
# Fails if the fused model's process has started, and has not run for 20 seconds. Triton does not start it again.
[ ! -e "$CVVDP_SERVER_HEARTBEAT" ] || [ $(($(date +%s) - $(stat -c %Y "$CVVDP_SERVER_HEARTBEAT"))) -le 20 ]
