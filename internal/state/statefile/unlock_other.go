//go:build !unix

package statefile

import "os"

// unlock leaves that to the file's Close.
func unlock(*os.File) error { return nil }
