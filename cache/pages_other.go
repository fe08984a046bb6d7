//go:build !linux

package cache

import bolt "go.etcd.io/bbolt"

func releasePages(*bolt.Tx) {}
