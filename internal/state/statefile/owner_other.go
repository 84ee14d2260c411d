//go:build !unix

package statefile

import "io/fs"

// giveOwner has nothing to do where a file inherits its folder's access list.
func giveOwner(string, fs.FileInfo) error { return nil }
