package wire

import "errors"

var errHugeRecord = errors.New("one record leaves no room for a signature")

// Split divides the records of m, signatures aside, among messages of at most
// limit bytes that each have its header and question. The first keeps its bytes and
// its compression; names in the rest are expanded.
func (m *Message) Split(limit int) ([][]byte, error) {
	start := func() []byte {
		part := append([]byte(nil), m.Bytes[:m.QuestionEnd]...)
		clear(part[6:HeaderSize])
		return part
	}
	parts := [][]byte{start()}
	for r := range m.Records() {
		record := m.Bytes[r.Start:r.End]
		if r.End > limit {
			var err error
			if record, err = m.AppendRecord(nil, r); err != nil {
				return nil, err
			}
			if m.QuestionEnd+len(record) > limit {
				return nil, errHugeRecord
			}
			if len(parts[len(parts)-1])+len(record) > limit {
				parts = append(parts, start())
			}
		}
		part := &parts[len(parts)-1]
		*part = append(*part, record...)
		AddCount(*part, r.Section, 1)
	}
	return parts, nil
}
