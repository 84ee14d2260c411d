package statefile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/sig0proxy/sig0proxy/internal/base/spans"
)

// version is that of the format, which package replay describes.
const version = 1

// The buckets that have records. Entries are sorted by when they are due, so those that expire or are
// renewed together share pages, however many there are.
const (
	Marks   = "marks"
	Traces  = "traces"
	Entries = "entries"
	Names   = "names"
	Counts  = "counts"
)

var (
	headerBucket = []byte("sig0proxy")
	versionKey   = []byte("version")
	// The sum of all records' checksums finds what bbolt does not: a record that has
	// changed or gone.
	sumKey = []byte("sum")
	// Earlier releases know nothing of this record, so it has a checksum of its own.
	sweptKey = []byte("swept")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A stored key begins with the record's expiry. So a flush touches few pages, and
// those of expired records come free whole.
const expirySize = 8

func storedKey(expiry int64, key []byte) []byte { return append(number(uint64(expiry)), key...) }

func expiryOf(stored []byte) int64 { return int64(binary.BigEndian.Uint64(stored)) }

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func checksum(bucket, key, value []byte) uint64 {
	sum := crc32.Update(crc32.Checksum(bucket, castagnoli), castagnoli, key)
	return 1<<32 | uint64(crc32.Update(sum, castagnoli, value))
}

func writeHeader(tx *bbolt.Tx) error {
	header, err := tx.CreateBucket(headerBucket)
	if err != nil {
		return err
	}
	return errors.Join(header.Put(versionKey, number(version)), header.Put(sumKey, number(0)))
}

func readSwept(tx *bbolt.Tx) (spans.Set, error) {
	record := tx.Bucket(headerBucket).Get(sweptKey)
	if record == nil {
		return nil, nil
	}
	swept := spans.Parse(record)
	if !bytes.Equal(record, sweptRecord(swept)) {
		return nil, damaged("its record of expired marks fails its checksum")
	}
	return swept, nil
}

func sweptRecord(swept spans.Set) []byte {
	b := swept.Bytes()
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// verify reads all of the file, and writes nothing.
func verify(path string, wait time.Duration) error {
	switch info, err := os.Stat(path); {
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return errors.New("it is not a regular file")
	case info.Size() == 0: // bbolt would take it for a new one.
		return damaged("it is empty")
	}
	db, _, err := openBolt(path, bbolt.Options{ReadOnly: true, Timeout: wait})
	if err != nil {
		return err
	}
	defer db.Close()
	return guard(func() error {
		return db.View(func(tx *bbolt.Tx) error {
			// In this order, each step can rely on what it reads being there.
			if err := verifyPages(tx); err != nil {
				return err
			}
			if err := verifyRecords(tx); err != nil {
				return err
			}
			var first error
			for err := range tx.Check() {
				if first == nil {
					first = damaged("%.200v", err)
				}
			}
			return first
		})
	})
}

func verifyRecords(tx *bbolt.Tx) error {
	header := tx.Bucket(headerBucket)
	if header == nil || len(header.Get(versionKey)) != 8 {
		return damaged("it has no header of ours")
	}
	switch found := binary.BigEndian.Uint64(header.Get(versionKey)); {
	case found > version:
		return fmt.Errorf("%w, in format %d, and this one reads format %d; run that release", ErrNewer, found, version)
	case found < version:
		return damaged("there is no format %d", found)
	}
	if _, err := readSwept(tx); err != nil {
		return err
	}
	var sum uint64
	err := eachBucket(tx, func(name []byte, b *bbolt.Bucket) error {
		// A changed name flips the same bits in each record's CRC, which can cancel out in the sum.
		if !slices.Contains([]string{Marks, Traces, Entries, Names, Counts}, string(name)) {
			return damaged("it has a bucket %.20q", name)
		}
		return b.ForEach(func(key, value []byte) error {
			if len(key) < expirySize {
				return damaged("a key is too short")
			}
			sum += checksum(name, key, value)
			return nil
		})
	})
	if err == nil && !bytes.Equal(header.Get(sumKey), number(sum)) {
		return damaged("its records fail their checksum")
	}
	return err
}

// eachBucket visits the buckets that have records.
func eachBucket(tx *bbolt.Tx, visit func(name []byte, b *bbolt.Bucket) error) error {
	return tx.ForEach(func(name []byte, b *bbolt.Bucket) error {
		if bytes.Equal(name, headerBucket) {
			return nil
		}
		return visit(name, b)
	})
}
