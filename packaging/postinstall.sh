#!/bin/sh
# Starts nothing and changes no DNS setting. A service that is running moves to
# the new binary.
set -e
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	systemctl try-restart wayfind.service || true
fi
if [ ! -e /etc/wayfind/installed.json ]; then
	echo 'Try `wayfind demo`. To resolve its names in every program: sudo wayfind install'
fi
