package wire

// An RRset names the records of one type at one name.
type RRset struct {
	Name Name
	Type uint16
}

// A RecordID is a key for maps. Two records have the same one if they are the [RR.Same].
type RecordID struct {
	RRset
	data string
}

// RRset returns the set that r is in.
func (r RR) RRset() RRset { return RRset{r.Name(), r.Type} }

// ID returns what a server knows r by.
func (r RR) ID() RecordID { return RecordID{r.RRset(), r.loweredData()} }
