//go:build !linux

package listener

import "syscall"

func limitBuffers(_, _ string, _ syscall.RawConn) error { return nil }
