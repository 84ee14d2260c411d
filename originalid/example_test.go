package originalid_test

import (
	"encoding/binary"
	"fmt"

	"github.com/sig0proxy/sig0proxy/originalid"
)

// Two clients that chose the same ID share a socket to the upstream, and each gets its own reply.
func Example() {
	type waiter struct {
		name string
		ids  originalid.Pair
	}
	table := originalid.NewTable[waiter]()

	var sent [][]byte
	for _, name := range []string{"alice", "bob"} {
		id, ok := table.Assign(waiter{name, originalid.Pair{Client: 7, Original: 7}})
		if !ok {
			panic("the table is full")
		}
		header := make([]byte, 12)
		binary.BigEndian.PutUint16(header, id)
		sent = append(sent, header)
	}

	for _, reply := range [][]byte{sent[1], sent[0]} {
		id := binary.BigEndian.Uint16(reply)
		if w, ok := table.Find(id); ok {
			table.Release(id)
			w.ids.Restore(reply)
			fmt.Println(w.name, "gets ID", binary.BigEndian.Uint16(reply))
		}
	}
	// Output:
	// bob gets ID 7
	// alice gets ID 7
}
