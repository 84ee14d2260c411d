package statefile

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"os"
	"slices"

	"go.etcd.io/bbolt"
)

// The layout of bbolt's pages, in the machine's byte order.
const (
	flagsAt, countAt, overflowAt, headerSize = 8, 10, 12, 16
	// A meta page's fields.
	rootAt, freelistAt, txidAt, checksumAt = 32, 48, 64, 72
	// An element of a branch or leaf, and the value that stands for a bucket.
	elementSize, bucketSize = 16, 16

	branchPage, leafPage, bucketElement = 1, 2, 1
)

var native = binary.NativeEndian

// pages reads a file without bbolt, which trusts what it finds: a page that points to itself, or a
// wrong length, can make it use all memory. An index out of range here also means damage, and [guard]
// reports it as such.
type pages struct {
	file        *os.File
	size, count uint64
	seen        map[uint64]bool
}

// verifyPages checks that bbolt can safely walk the file.
func verifyPages(tx *bbolt.Tx) error {
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < tx.Size() {
		return damaged("it is cut short, at %d of %d bytes", info.Size(), tx.Size())
	}
	p := pages{file: file, size: uint64(tx.DB().Info().PageSize), seen: map[uint64]bool{}}
	p.count = uint64(tx.Size()) / p.size

	// bbolt accepts a file with one good meta page, and would silently lose the last flush.
	var current []byte
	for id := range uint64(2) {
		meta, err := p.read(id)
		if err != nil {
			return err
		}
		hash := fnv.New64a()
		hash.Write(meta[headerSize:checksumAt])
		if hash.Sum64() != native.Uint64(meta[checksumAt:]) {
			return damaged("meta page %d fails its checksum", id)
		}
		if native.Uint64(meta[txidAt:]) == uint64(tx.ID()) {
			current = meta
		}
	}
	if err := p.verifyFreelist(native.Uint64(current[freelistAt:])); err != nil {
		return err
	}
	return p.verifyTree(native.Uint64(current[rootAt:]), nil)
}

// markUsed records a page's use. Each page has only one, and being free counts as one.
func (p pages) markUsed(id uint64) error {
	if id >= p.count || p.seen[id] {
		return damaged("page %d is out of range, or used twice", id)
	}
	p.seen[id] = true
	return nil
}

// read returns a page with its overflow pages, and marks them as used.
func (p pages) read(id uint64) ([]byte, error) {
	if err := p.markUsed(id); err != nil {
		return nil, err
	}
	page := make([]byte, p.size)
	if _, err := p.file.ReadAt(page, int64(id*p.size)); err != nil {
		return nil, err
	}
	if native.Uint64(page) != id {
		return nil, damaged("page %d takes itself for another", id)
	}
	more := uint64(native.Uint32(page[overflowAt:]))
	for i := range more {
		if err := p.markUsed(id + 1 + i); err != nil {
			return nil, err
		}
	}
	page = append(page, make([]byte, more*p.size)...)
	_, err := p.file.ReadAt(page[p.size:], int64((id+1)*p.size))
	return page, err
}

func (p pages) verifyFreelist(id uint64) error {
	page, err := p.read(id)
	if err != nil {
		return err
	}
	count, list := uint64(native.Uint16(page[countAt:])), page[headerSize:]
	if count == 0xFFFF { // A longer list begins with its length.
		count, list = native.Uint64(list), list[8:]
	}
	for i := range count {
		if err := p.markUsed(native.Uint64(list[8*i:])); err != nil {
			return err
		}
	}
	return nil
}

// verifyTree takes the key that a page's parent has for it, or nil for a root. Unless that is
// the page's first, bbolt's next write leaves the parent with both the old page and the new.
func (p pages) verifyTree(id uint64, known []byte) error {
	page, err := p.read(id)
	if err != nil {
		return err
	}
	if known != nil && (len(known) == 0 || !bytes.Equal(known, keyAt(page, 0))) {
		return damaged("page %d begins with another key than its parent says", id)
	}
	if native.Uint16(page[flagsAt:]) != branchPage {
		return p.verifyLeaf(page)
	}
	count := int(native.Uint16(page[countAt:]))
	if count == 0 {
		return damaged("page %d leads nowhere", id)
	}
	for i := range count {
		if err := p.verifyTree(native.Uint64(page[headerSize+i*elementSize+8:]), keyAt(page, i)); err != nil {
			return err
		}
	}
	return nil
}

func keyAt(page []byte, i int) []byte {
	element := slices.Clip(page[headerSize+i*elementSize:])
	place := element
	if native.Uint16(page[flagsAt:]) != branchPage {
		place = element[4:] // A leaf's element begins with flags.
	}
	return element[native.Uint32(place):][:native.Uint32(place[4:])]
}

func (p pages) verifyLeaf(page []byte) error {
	if native.Uint16(page[flagsAt:]) != leafPage {
		return damaged("a page is of the wrong type")
	}
	for i := range int(native.Uint16(page[countAt:])) {
		element := page[headerSize+i*elementSize:]
		start := uint64(native.Uint32(element[4:])) + uint64(native.Uint32(element[8:]))
		end := start + uint64(native.Uint32(element[12:]))
		if start < elementSize || end > uint64(len(element)) {
			return damaged("a record lies outside its page")
		}
		if native.Uint32(element)&bucketElement != 0 {
			if err := p.verifyBucket(element[start:end]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p pages) verifyBucket(value []byte) error {
	if root := native.Uint64(value); root != 0 {
		return p.verifyTree(root, nil)
	}
	return p.verifyLeaf(value[bucketSize:]) // A small bucket lies in its parent's page.
}
