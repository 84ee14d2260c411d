package originalid

import (
	cryptorand "crypto/rand"
	"iter"
	"maps"
	"math/rand/v2"
)

// capacity keeps half of all IDs free, so that a random one is found in two
// draws and is still hard to guess.
const capacity = 1 << 15

// A Table records the IDs in use on one socket, and what is waiting on each.
type Table[T any] struct {
	waiting map[uint16]T
	taken   [1 << 16 / 64]uint64
	count   int
	random  rand.ChaCha8
}

// NewTable returns an empty table.
func NewTable[T any]() *Table[T] {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // It never fails.
	t := &Table[T]{waiting: map[uint16]T{}}
	t.random.Seed(seed)
	return t
}

// Assign takes a random free ID for waiter. It fails if the table is full.
func (t *Table[T]) Assign(waiter T) (id uint16, ok bool) {
	for !t.Full() {
		if id = uint16(t.random.Uint64()); t.Claim(id, waiter) {
			return id, true
		}
	}
	return 0, false
}

// Full reports whether the table hands out no more IDs.
func (t *Table[T]) Full() bool { return t.count >= capacity }

// Free reports whether [Table.Claim] would succeed.
func (t *Table[T]) Free(id uint16) bool { return !t.Full() && t.taken[id/64]&(1<<(id%64)) == 0 }

// Claim takes a given ID, for a message whose ID must not change. If it fails
// the message needs another socket.
func (t *Table[T]) Claim(id uint16, waiter T) bool {
	if !t.Free(id) {
		return false
	}
	t.taken[id/64] |= 1 << (id % 64)
	t.count++
	t.waiting[id] = waiter
	return true
}

// Find returns what is waiting on id.
func (t *Table[T]) Find(id uint16) (waiter T, ok bool) {
	waiter, ok = t.waiting[id]
	return waiter, ok
}

// Release frees an ID to which no further reply can come.
func (t *Table[T]) Release(id uint16) {
	if _, ok := t.waiting[id]; ok {
		delete(t.waiting, id)
		t.taken[id/64] &^= 1 << (id % 64)
		t.count--
	}
}

// Abandon stops waiting on an ID but never hands it out again, so that a late
// reply cannot be given to a later request.
func (t *Table[T]) Abandon(id uint16) { delete(t.waiting, id) }

// Waiting returns the number of IDs that are waited on.
func (t *Table[T]) Waiting() int { return len(t.waiting) }

// Taken returns the number of IDs that are waited on or abandoned.
func (t *Table[T]) Taken() int { return t.count }

// All yields the waiters. They may be released or abandoned meanwhile.
func (t *Table[T]) All() iter.Seq[T] { return maps.Values(t.waiting) }
