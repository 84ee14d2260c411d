package wire

import (
	"errors"

	"github.com/miekg/dns"
)

var errHugeRecord = errors.New("one record leaves no room for a signature")

// Split divides the records of m, signatures aside, among messages of at most
// limit bytes that each have its header and question. The first keeps its bytes and
// its compression; names in the rest are expanded. No part follows a closing SOA,
// where the reader of a transfer stops.
func (m *Message) Split(limit int) ([][]byte, error) {
	start := func() []byte {
		part := append([]byte(nil), m.Bytes[:m.QuestionEnd]...)
		clear(part[6:HeaderSize])
		return part
	}
	parts := [][]byte{start()}
	closing, closingSize, err := m.closingSOA()
	if err != nil {
		return nil, err
	}
	for r := range m.Records() {
		record := m.Bytes[r.Start:r.End]
		if r.End > limit || r.Start >= closing && m.BodyEnd > limit {
			if record, err = m.AppendRecord(nil, r); err != nil {
				return nil, err
			}
			room := len(record)
			if r.Start == closing {
				room = closingSize
			}
			if m.QuestionEnd+room > limit {
				return nil, errHugeRecord
			}
			if len(parts[len(parts)-1])+room > limit {
				parts = append(parts, start())
			}
		}
		part := &parts[len(parts)-1]
		*part = append(*part, record...)
		AddCount(*part, r.Section, 1)
	}
	return parts, nil
}

// closingSOA returns where the last answer starts if it is an SOA, or else the end of m,
// and the expanded size of the records from there on.
func (m *Message) closingSOA() (start, size int, err error) {
	start, answers := m.BodyEnd, Count(m.Bytes, Answer)
	for r := range m.Records() {
		if answers--; answers == 0 && r.Type == dns.TypeSOA {
			start = r.Start
		}
		if r.Start >= start {
			record, err := m.AppendRecord(nil, r)
			if err != nil {
				return 0, 0, err
			}
			if size += len(record); size > MaxSize { // That is all that Split needs to know.
				break
			}
		}
	}
	return start, size, nil
}
