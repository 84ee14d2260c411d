//go:build !linux

package statefile

import "go.etcd.io/bbolt"

func releasePages(*bbolt.Tx) error { return nil }
