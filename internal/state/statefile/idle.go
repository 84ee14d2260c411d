package statefile

import (
	"cmp"
	"os"
	"time"

	"go.etcd.io/bbolt"
)

// Make makes an empty file, and its folder, for a proxy that starts later. If root does so, the file
// gets the folder's owner.
func Make(dir string) error {
	path := Path(dir)
	if err := create(path); err != nil {
		return describe(path, err)
	}
	folder, err := os.Stat(dir)
	if err == nil {
		err = giveOwner(path, folder)
	}
	return describe(path, err)
}

// Peek verifies and reads a file that no proxy has open, and writes nothing.
func Peek(dir string, read func(Reader) error) (err error) {
	path := Path(dir)
	defer func() { err = describe(path, err) }()
	if err := verify(path, time.Millisecond); err != nil {
		return err
	}
	db, _, err := openBolt(path, bbolt.Options{ReadOnly: true, Timeout: time.Millisecond})
	if err != nil {
		return err
	}
	return cmp.Or(db.View(func(tx *bbolt.Tx) error { return read(&reader{tx: tx}) }), db.Close())
}
